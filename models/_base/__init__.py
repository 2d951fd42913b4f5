"""What every model is, and the verbs that evaluate one. Nothing here knows a family."""
