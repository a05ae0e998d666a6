"""The errors of a sweep's result, from a second look at its bases."""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array
from ..._contraction.passes.lossless import factored
from ..._contraction.scaling import ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from .loop import Projection, RangeFinder, Step, complete_sweep
from .request import Approximation
from .residual_sketch import residual_norm


class GivenBasis(RangeFinder):
    def __init__(self, source: Source, cores: list[Array], right: dict[int, Array]) -> None:
        super().__init__(source)
        self.cores, self.right = cores, right

    def project(self, step: Step) -> Projection:
        core, right = self.cores[step.mode], self.right.pop(step.bond)
        basis = core.reshape(-1, core.shape[2])
        if basis.shape[1] < step.rows:
            self.errors[step.mode] = residual_norm(step, basis, right) * step.scale
        return step.onto(basis)


def remeasure(source: Source, result: Approximation) -> None:
    """Replace the errors of a projection, by a probe with a fixed seed or else exactly."""
    width = probe.measuring_width(source.shape)
    source.forget_scales()
    if probe.lossless_is_cheaper(source, width):
        right = factored(source, probe.distortion(source))
    else:
        sketch = source.random_sketch(np.random.default_rng(0), width)
        right = source.partial_contractions(sketch, keep=probe.STORED)
    found = complete_sweep(source, GivenBasis(source, result.cores, right))
    errors = [ldexp(error, found.unit - result.unit) for error in found.errors]
    result.errors, result.estimated = errors, 0.0
    result.spread(min(math.hypot(*errors), result.bound))
