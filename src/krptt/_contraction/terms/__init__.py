"""The terms of an expression, seen one mode at a time, and their sum."""
