"""The one sweep, what is asked of it, and the truncation after it."""
