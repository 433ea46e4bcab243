"""A follower with integers: its true reply, and limits on its optimum."""
