"""A Krylov basis of rounded trains, and the least-squares problem on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._expression import Expression, linear_combination
from .._norms import vdot
from .._scaling import epsilon
from .._train import TensorTrain
from .._types import Array, DType

# A basis with a singular value below the first gets a second pass of Gram-Schmidt. If it is
# below the second even then, the new vector is round-off: the space is exhausted.
INDEPENDENT, DEPENDENT = 0.3, 1e-2

Rounder = Callable[[Expression, float], tuple[TensorTrain, float]]


class Krylov:
    """Keeps A V[:j] = V[:j + 1] H + E, where column i of E has norm `errors[i]`.

    Rounding spoils orthogonality anyway, so V is only kept well conditioned. Its Gram matrix
    makes the residual's minimisation exact all the same.
    """

    def __init__(self, start: TensorTrain, dtype: DType, round_to: Rounder) -> None:
        self.round_to, self.eps = round_to, epsilon(dtype)
        wide = np.promote_types(dtype, np.float64)
        self.start_norm = math.sqrt(vdot(start, start).real)
        self.vectors = [start / self.start_norm]
        self.gram = np.ones((1, 1), wide)
        self.hessenberg = np.zeros((1, 0), wide)
        self.errors: list[float] = []
        self.exhausted = False

    def _subtract(
        self, w: Expression, overlaps: Array, atol: float
    ) -> tuple[TensorTrain, Array, float]:
        """Round w minus its projection on the basis; also the coefficients and the error."""
        weights = scipy.linalg.solve(self.gram, overlaps, assume_a="pos")
        rest, error = self.round_to(linear_combination([w, *self.vectors], [1, *-weights]), atol)
        return rest, weights, error

    def _bordered(self, rest: TensorTrain) -> tuple[Array, float]:
        """The Gram matrix with `rest` normalised and added, and the norm of `rest`."""
        length = math.sqrt(max(vdot(rest, rest).real, 0.0))
        gram = scipy.linalg.block_diag(self.gram, np.ones((1, 1)))
        if length:
            gram[:-1, -1] = np.array([vdot(v, rest) for v in self.vectors]) / length
            gram[-1, :-1] = gram[:-1, -1].conj()
        return gram, length

    def extend(self, w: Expression, atol: float) -> int:
        """Add the image `w` of the last vector, rounded within `atol`. Returns the largest rank."""
        overlaps = np.array([vdot(v, w) for v in self.vectors])
        rest, column, error = self._subtract(w, overlaps, atol)
        gram, length = self._bordered(rest)
        if _smallest_value(gram) < INDEPENDENT:
            rest, correction, second = self._subtract(rest, gram[:-1, -1] * length, atol)
            column, error = column + correction, math.hypot(error, second)
            gram, length = self._bordered(rest)
        noise = 16 * self.eps * float(np.abs(column).sum())
        if length <= noise or _smallest_value(gram) < DEPENDENT:
            self.exhausted, error, length = True, math.hypot(error, length), 0.0
            gram = scipy.linalg.block_diag(self.gram, np.ones((1, 1)))
        else:
            self.vectors.append(rest / length)
        self.gram = gram
        self.hessenberg = np.pad(self.hessenberg, ((0, 1), (0, 1)))
        self.hessenberg[:, -1] = [*column, length]
        self.errors.append(error)
        return max(rest.ranks)

    def solve(self) -> tuple[Array, float, float, Array]:
        """The best weights, their residual, its uncertainty from E, and A's singular values."""
        factor = scipy.linalg.cholesky(self.gram)
        matrix, target = factor @ self.hessenberg, factor[:, 0] * self.start_norm
        # Directions below the noise in H would only give a singular system a huge solution.
        weights, _, _, values = scipy.linalg.lstsq(matrix, target, cond=64 * self.eps)
        residual = float(scipy.linalg.norm(matrix @ weights - target))
        return weights, residual, float(scipy.linalg.norm(weights * self.errors)), values


def _smallest_value(gram: Array) -> float:
    """The smallest singular value of vectors with this Gram matrix."""
    return math.sqrt(max(float(scipy.linalg.eigvalsh(gram)[0]), 0.0))
