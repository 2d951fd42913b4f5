"""Filters on the expected number of offspring still to come, whose size is fixed."""
