"""The first two moments of stationary processes."""
