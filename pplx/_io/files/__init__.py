"""This package reads a file into a table of named columns."""
