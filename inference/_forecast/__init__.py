"""Forecasts by simulation, and what is read from them."""
