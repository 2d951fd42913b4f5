"""Simulators of the ARMA family."""
