"""The parsing of numbers, dates and durations. It does not depend on tables or records."""
