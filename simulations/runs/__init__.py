"""Many days, several strategies, and the paper's study."""
