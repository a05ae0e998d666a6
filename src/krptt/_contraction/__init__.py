"""Terms, sketches and balancing: arrays in, arrays out. No container is known here."""
