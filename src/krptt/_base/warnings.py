"""Warning categories."""


class AccuracyWarning(RuntimeWarning):
    """A requested tolerance was not reached. The best result found is still returned."""
