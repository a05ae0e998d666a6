"""Random sketches, and how wide a probe must be."""
