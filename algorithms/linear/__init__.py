"""Linear programs as arrays, and what follows from their rows: bounds, slack and duals."""
