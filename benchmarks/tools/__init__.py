"""What runs and reports a measurement, and puts its figures into the manual."""
