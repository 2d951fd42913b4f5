"""Simulation one event at a time, for any process with a conditional intensity."""
