"""Optimisation for leader-follower games, with no power-system word in it."""
