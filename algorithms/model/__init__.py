"""Programs as arrays, and the fragments that tie them to a leader."""
