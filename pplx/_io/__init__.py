"""This package parses tables and dates, and writes files."""
