"""The verb `simulate`, and the algorithms that serve any family: inversion, thinning, clusters."""
