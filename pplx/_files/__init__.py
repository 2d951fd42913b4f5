"""Reading records from files, and writing results to them."""

from pplx._files.readers import read_counts, read_events

__all__ = ["read_counts", "read_events"]
