"""What is learnt from data."""
