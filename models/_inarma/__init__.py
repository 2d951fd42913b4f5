"""The integer-valued ARMA model."""
