"""Weighted sums and multiples of expressions."""

from __future__ import annotations

from collections.abc import Iterable

from ..._base import validate
from ..._base.types import Scalar
from ..._contraction.scaling import Scaled
from ..._kernels.threads.team import SOLO, Team
from ..nodes.expression import Expression, Sum, as_expression
from ..nodes.scalars import as_weight


def linear_combination(terms: Iterable[Expression], weights: Iterable[Scalar]) -> Expression:
    """The lazy sum ``weights[0] * terms[0] + weights[1] * terms[1] + ...``.

    Parameters
    ----------
    terms : iterable of TensorTrain or Expression
        At least one, all of one shape.
    weights : iterable of numbers
        One per term.

    Examples
    --------
    >>> import krptt
    >>> ones = krptt.TensorTrain.ones((2, 3))
    >>> float(krptt.linear_combination([ones, ones], [2, 0.5]).to_dense()[0, 0])
    2.5
    """
    parts = validate.sequence(terms, "terms", "trains")
    if not parts:
        raise ValueError("terms is empty: at least one train is needed")

    def build() -> Sum:
        factors = validate.sequence(weights, "weights", "numbers", len(parts))
        if len(parts) != len(factors):
            raise ValueError(f"got {len(parts)} terms but {len(factors)} weights")
        return Sum(
            [
                (as_weight(factor, f"weights[{j}]"), as_expression(part, f"terms[{j}]"))
                for j, (factor, part) in enumerate(zip(factors, parts, strict=True))
            ]
        )

    return team_of(*parts).together(build, same=lambda total: [w for w, _ in total.terms])


def team_of(*values: object) -> Team:
    """That of the first distributed train, so that a bad argument beside it raises everywhere."""
    teams = (value._team for value in values if isinstance(value, Expression))
    return next((team for team in teams if type(team) is not Team), SOLO)


def from_log(x: Expression, log_factor: float) -> Expression:
    """x · exp(log_factor), even where the factor is beyond the floating-point range."""
    return x._scaled(Scaled.of_log(log_factor))
