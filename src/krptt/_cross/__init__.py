"""`cross` and `entrywise`: a train from a few entries of a function, checked by more of them."""
