"""A Krylov basis of rounded trains, and the least-squares problem on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._base.precision import HARMLESS_CANCELLATION, epsilon, least_tolerance
from ..._base.types import Array, DType
from ..._contraction.scaling import ldexp_array
from ..._contraction.sketches import probe
from ..._contraction.sketches.families import ShiftedKhatriRao
from ..._contraction.terms.source import Source
from ..._kernels.native import matmul
from ..._rounding.norms.overlap import vdot
from ..._tensors.lowering.front import with_source
from ..._tensors.nodes.expression import Expression
from ..._tensors.trains.train import TensorTrain
from .subspaces import aligned, combination

# Columns of the sketch per basis vector, and per column of a rounding's probe.
OVERSAMPLING = 4
# A new vector may keep this much along the basis, relative to what is new in it. A basis with a
# singular value below that is orthogonalised in full from then on.
LEFT_IN_SPAN = 0.3
# Below this singular value the new vector is round-off: the space is exhausted.
DEPENDENT = 1e-2

Rounder = Callable[[Expression, float], tuple[TensorTrain, float]]
# The best weights, their residual, its uncertainty from the roundings, and A's singular values.
Fit = tuple[Array, float, float, Array]


def _norm(vector: Array) -> float:
    return float(scipy.linalg.norm(vector))


def _project(columns: Array, target: Array) -> tuple[Array, float]:
    """The least-squares weights, and the norm of what they leave."""
    weights = scipy.linalg.lstsq(columns, target)[0]
    return weights, _norm(target - (columns * weights).sum(axis=1))


class Krylov:
    """Keeps A V[:j] = V[:j + 1] H + E, where column i of E has norm `errors[i]`.

    Every vector is sketched once, and all inner products are taken between sketches. V need only
    be well conditioned, not orthogonal, so each new vector is reduced by just the few that matter.
    """

    def __init__(
        self,
        start: TensorTrain,
        shape: tuple[int, ...],
        dtype: DType,
        steps: int,
        rng: np.random.Generator,
        round_to: Rounder,
    ) -> None:
        self.round_to, self.dtype = round_to, dtype
        self.once = start._team.once  # all processes must take the same decisions
        width = OVERSAMPLING * max(steps, 2 * probe.width(shape))
        self.sketch = ShiftedKhatriRao(rng, shape, dtype, start._team, [width])
        image = self.embed(start)
        self.start_norm = _norm(image)
        self.vectors = [start / self.start_norm]
        self.images = image[:, None] / self.start_norm
        self.hessenberg = np.zeros((1, 0), image.dtype)
        self.errors: list[float] = []
        self.left_in_span = LEFT_IN_SPAN
        self.exhausted = False

    def embed(self, x: Expression) -> Array:
        def contract(source: Source) -> Array:
            terms = source.image(self.sketch.leading(x.shape))
            image = matmul(source.weights, terms)[0]
            return ldexp_array(image.astype(np.promote_types(self.dtype, "d")), source.exponent)

        return with_source(x, "A @ x", contract, self.dtype)

    def _choose(self, image: Array) -> tuple[Array, Array]:
        """The fewest basis vectors that remove enough of the span from `image`; their weights."""
        weights, new = _project(self.images, image)
        order = np.argsort(-np.abs(weights))
        for count in range(1, len(order)):
            some, rest = _project(self.images[:, order[:count]], image)
            if rest <= math.hypot(1, self.left_in_span) * new:
                return order[:count], some
        return order, weights[order]

    def extend(self, w: Expression, atol: float, tightening: Callable[[float], float]) -> int:
        """Add the image `w` of the last vector, and return the new one's largest rank.

        It is rounded within `atol` times `tightening` of the norm of `w`.
        """
        image = self.embed(w)
        (chosen, weights), atol = self.once(self._choose, image), atol * tightening(_norm(image))
        terms = [w, *(self.vectors[i] for i in chosen)]
        rest, error = self.round_to(combination(terms, [1, *-weights]), atol)
        image = self.embed(rest)
        length = _norm(image)
        self.images = np.column_stack([self.images, image / (length or 1)])
        smallest = float(self.once(scipy.linalg.svdvals, self.images)[-1])
        noise = HARMLESS_CANCELLATION * epsilon(self.dtype) * np.abs(weights).sum()
        self.exhausted = length <= noise or smallest < DEPENDENT
        self.vectors.append(rest / (length or 1))
        if smallest < LEFT_IN_SPAN:
            self.left_in_span = 0.0
        self.hessenberg = np.pad(self.hessenberg, ((0, 1), (0, 1)))
        self.hessenberg[[*chosen, -1], -1] = [*weights, length]
        self.errors.append(error)
        return max(rest.ranks)

    def exact_images(self) -> Array:
        """Columns with the true inner products of the vectors."""
        gram = np.zeros((len(self.vectors),) * 2, self.images.dtype)
        for i, first in enumerate(self.vectors):
            gram[i, i:] = [vdot(*aligned([first, second])) for second in self.vectors[i:]]
        squares, axes = self.once(lambda: scipy.linalg.eigh(gram, lower=False))
        images: Array = np.sqrt(np.maximum(squares, 0))[:, None] * axes.conj().T
        return images

    def solve(self, exact: bool = False) -> Fit:
        return self.once(self._least_squares, self.exact_images() if exact else self.images, exact)

    def _least_squares(self, images: Array, exact: bool) -> Fit:
        matrix, target = matmul(images, self.hessenberg), images[:, 0] * self.start_norm
        # Directions below the noise in H would only give a singular system a huge solution.
        weights, _, _, values = scipy.linalg.lstsq(matrix, target, cond=least_tolerance(self.dtype))
        residual = _norm((matrix * weights).sum(axis=1) - target) / _norm(target)
        if not exact:  # fitting m weights to c columns understates it by about 1 − m/c
            residual /= 1 - len(weights) / len(target)
        return weights, residual, _norm(weights * self.errors), values
