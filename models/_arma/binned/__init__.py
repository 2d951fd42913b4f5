"""Filters of the ARMA family for records of counts."""
