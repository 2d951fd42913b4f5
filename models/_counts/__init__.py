"""Counts in bins: their filters, and the INARMA model."""
