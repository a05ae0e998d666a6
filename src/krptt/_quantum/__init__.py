"""Gates on a train, and its expectation values."""
