"""Trains with conserved charges, whose cores are block-diagonal matrices."""
