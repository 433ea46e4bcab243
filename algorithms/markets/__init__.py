"""A follower whose duals pay the leader: clearing it, and putting it into the leader's program."""
