"""Estimators for counts in bins, most of them particular to the Hawkes process."""
