"""Checking saved folders: every file against the case, and against the other files."""
