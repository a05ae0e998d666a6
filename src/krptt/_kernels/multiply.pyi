"""It has only functions for other kernels."""
