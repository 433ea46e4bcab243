"""Checking the folders that hold more than a day, or less: runs, markets, studies and orders."""
