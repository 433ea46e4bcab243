"""The strategy for a day that is not known, and the fits behind its candidates."""
