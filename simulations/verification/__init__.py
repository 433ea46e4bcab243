"""Checks of a result that do not trust the search that made it."""
