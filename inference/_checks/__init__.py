"""Tests between models, intervals, and scores on later data."""
