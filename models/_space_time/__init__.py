"""Hawkes processes in space and time, and ETAS among them."""
