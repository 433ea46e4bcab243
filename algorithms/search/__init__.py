"""The methods that find the leader's optimum and prove a bound on it."""
