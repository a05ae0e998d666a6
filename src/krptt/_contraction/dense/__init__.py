"""Between cores and explicit arrays."""
