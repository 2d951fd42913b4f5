"""Forecasts: simulated futures of a record, and what they say."""
