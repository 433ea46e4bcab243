"""One day's game, solved with the linear check or until the AC flow agrees."""
