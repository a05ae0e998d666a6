"""Work on plain lists of cores: gauges, bounds and exact ranks."""
