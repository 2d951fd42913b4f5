"""Methods for counts in bins."""
