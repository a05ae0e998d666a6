"""What the solvers share: arguments, reports and local problems."""
