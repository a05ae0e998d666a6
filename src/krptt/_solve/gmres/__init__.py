"""GMRES."""
