"""Numerical maximization. Each start, record or end of an interval is one run of a batch."""
