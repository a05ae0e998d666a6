"""Warning categories."""

import warnings

from .public import Public


class AccuracyWarning(RuntimeWarning, metaclass=Public):
    """A requested tolerance was missed, or could not be confirmed. The best result is returned.

    The text names the cause and holds no figure that varies, so that a loop prints it once.

    Attributes
    ----------
    error : float or None
        What was reached: an error, or a solver's residual.
    tolerance : float or None
        What was asked for.
    absolute : bool
        Whether both are absolute, as they are when only `atol` was given. Otherwise relative.
    """

    def __init__(
        self,
        *args: object,
        error: float | None = None,
        tolerance: float | None = None,
        absolute: bool = False,
    ) -> None:
        super().__init__(*args)
        self.error, self.tolerance, self.absolute = error, tolerance, absolute


def warn_of_miss(
    function: str,
    cause: str,
    error: float,
    rtol: float,
    atol: float = 0.0,
    norm: float = 1.0,
    what: str = "error",
    depth: int = 1,
) -> None:
    """`error` is relative to `norm`. `depth` counts the calls down from the user's."""
    absolute = bool(atol and not rtol)
    if absolute:
        figures, goal = (error * norm, atol), "absolute {} is above atol"
    else:
        figures = error, max(rtol, atol / norm) if norm else rtol
        goal = "relative {} is above " + ("rtol and atol" if atol else "rtol")
    text = f"{function} did not converge, its {goal.format(what)}: {cause}"
    if figures[0] <= figures[1]:
        goal = goal.replace("above", "within").replace(" and ", " or ")
        text = f"{function} could not confirm that its {goal.format(what)}: {cause}"
    warning = AccuracyWarning(text, error=figures[0], tolerance=figures[1], absolute=absolute)
    warnings.warn(warning, stacklevel=depth + 2)


def warn_of_missed_cutoff(function: str, cause: str, error: float, cutoff: float) -> None:
    """`error` is the relative one of the worst cut."""
    text = f"{function} did not converge, a cut discards more than cutoff: {cause}"
    warnings.warn(AccuracyWarning(text, error=error, tolerance=cutoff**0.5), stacklevel=3)
