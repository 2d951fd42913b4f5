"""Checks of a fit: intervals, the parametric bootstrap, and scores on later data."""
