"""The largest inputs that are read. Each is well above real use."""

FILE_BYTES = 100_000_000
BUSES = 200_000
UNITS = 100_000
DAYS = 20_000
DAY_PERIODS = 1_500
# Of all days together, and those times the profiles.
PERIODS = 2_000_000
PROFILE_VALUES = 50_000_000
# The realisations of all days together, where tables give them.
REVISIONS = 1_000_000
TABLE_ROWS = 1_000_000
TABLE_COLUMNS = 25_000
# Solvers take much larger numbers for infinity.
LARGEST_NUMBER = 1e15
NESTING = 32
COMPUTED_NUMBERS = 50_000_000
