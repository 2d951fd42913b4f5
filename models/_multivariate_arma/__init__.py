"""The ARMA process with several types, which joins the filters of two families."""
