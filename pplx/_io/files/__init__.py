"""The reading of a file into a table of named columns."""
