"""Many separate records, each with a fit of its own."""
