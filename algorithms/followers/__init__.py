"""A follower with integers: its best response, and bounds on its optimum and on its cost."""
