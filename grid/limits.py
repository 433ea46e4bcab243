"""The largest inputs that are read. Each is well above real use."""

FILE_BYTES = 100_000_000
BUSES = 200_000
UNITS = 100_000
DAY_PERIODS = 1_500
TABLE_ROWS = 1_000_000
# Solvers take much larger numbers for infinity.
LARGEST_NUMBER = 1e15
NESTING = 32
COMPUTED_NUMBERS = 50_000_000
