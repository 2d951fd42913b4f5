"""Filters: the conditional law of a record given its observed past, with hidden state summed out."""
