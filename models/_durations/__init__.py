"""Models in which each wait sets the expectation of the next: ACD, Log-ACD and ACI."""
