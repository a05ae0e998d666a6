"""Trains from sampled entries: what `cross`, `entrywise` and entrywise products share."""
