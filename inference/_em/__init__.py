"""EM, for the models whose E-step is exact."""
