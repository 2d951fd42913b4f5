"""The one search for maxima. Starts, records and the ends of intervals are lanes of a batch."""
