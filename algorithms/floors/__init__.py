"""Proving linear floors under what a follower's true reply costs the leader."""
