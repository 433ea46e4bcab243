"""What a bidding strategy is and sees, and the three that come with derbid."""
