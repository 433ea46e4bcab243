"""The kinds of unit that an aggregator owns."""
