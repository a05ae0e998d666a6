"""TT-cross: a train from a few entries of a tensor."""
