"""The sketch of what a basis leaves of an unfolding. Its norm estimates the error at that bond."""

from __future__ import annotations

import math

from ..._contraction.protocols import M
from .loop import Step


def generate_residual_sketch(step: Step[M], basis: M, right: M) -> M:
    """The paper's GenerateResidualSketch: S = (I − Q Qᴴ) Z W.

    Z is the unfolding of the step, Q is `basis`, and W is `right`: columns of the partial
    contraction at this bond. If those are used up, `ContractedColumns.take` contracts more. For a
    sum, Z and W hold all terms side by side, which gives GenerateResidualSketch-TTSum.
    """
    algebra = step.source.algebra
    sketch = algebra.matmul(step.unfolding, right)
    algebra.deflate(basis, sketch)
    return sketch


def residual_norm(step: Step[M], basis: M, right: M) -> float:
    """The norm of that sketch, in the units of the unfolding."""
    return math.sqrt(step.source.algebra.sum_squares(generate_residual_sketch(step, basis, right)))
