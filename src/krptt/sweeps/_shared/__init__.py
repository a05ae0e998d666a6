"""What the dense and the block implementation have in common."""
