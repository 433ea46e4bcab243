"""What a schedule does to the feeder, what its limits cost, and what would be enough."""
