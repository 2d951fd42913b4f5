"""Numbers, dates and durations as text. This knows no table and no record."""
