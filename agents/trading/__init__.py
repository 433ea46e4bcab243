"""What becomes of bids: the stages of a day, and their evaluation on realisations."""
