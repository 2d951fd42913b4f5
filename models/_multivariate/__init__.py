"""The Hawkes process with several types of event."""
