"""From the arguments of `round` to a plan, and from a result to its report."""
