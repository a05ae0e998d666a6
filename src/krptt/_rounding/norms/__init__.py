"""The public norms and inner products."""
