"""The exponential of an operator, applied to a train."""
