"""Posteriors, and the bridge to NumPyro."""
