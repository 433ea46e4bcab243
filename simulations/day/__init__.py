"""One day, from the bids to a verified result."""
