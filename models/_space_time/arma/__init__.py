"""The ARMA process in space and time, in which it is hidden who is an immigrant."""
