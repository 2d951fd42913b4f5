"""Filters of the ARMA family for records of events."""
