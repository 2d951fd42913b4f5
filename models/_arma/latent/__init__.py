"""Markov chains over what a record of the ARMA family leaves hidden."""
