"""The solver back ends, and the pool and clock that they run under."""
