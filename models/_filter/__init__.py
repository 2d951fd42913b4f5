"""Filters: the distribution of a record given its observed past, with hidden state summed out."""
