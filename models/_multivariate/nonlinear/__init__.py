"""The Hawkes process with signed kernels under a link."""
