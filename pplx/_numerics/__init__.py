"""Numerical mechanisms that the parts and the models share."""
