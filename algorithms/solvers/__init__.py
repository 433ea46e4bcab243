"""The back ends, the searches built directly on them, and the pool and clock they run under."""
