"""Models that are given by their conditional intensity alone."""
