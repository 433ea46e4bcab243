"""Reading users' tables: their cells, their times, and the profiles that they make."""
