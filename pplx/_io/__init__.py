"""The parsing of tables and dates, and the writing of files."""
