"""Operators and trains, as the window of a canonical train sees them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import validate
from .._base.precision import complex_if_needed, round_off
from .._base.public import Public
from .._base.types import Array, Integer, Scalar
from .._contraction.scaling import Scaled, ldexp
from .._rounding.front.measure import exact_norm
from .._rounding.front.staging import with_rounded_factors
from .._tensors.nodes.expression import Expression, as_expression
from .._tensors.nodes.operator import Operator, filled
from .._tensors.nodes.scalars import as_weight
from .._tensors.operators.kronecker import KroneckerOperator
from ._projections import OperatorProjection, TrainProjection
from ._shared.lowering import swept_form
from ._state import without
from ._train import CanonicalTrain, checked_train

if TYPE_CHECKING:
    from ._shared.local import LocalOperator

# From this rank of the train on, it pays to fit a shift into the operator's own ranks.
MERGED_SHIFT_RANK = 64
# The relative error that `residual_norm` may have.
RESIDUAL_ERROR = 1e-3
# Version 0.4.0 pickled these caches too. They are dropped, and computed again when needed.
OLD_CACHES = (
    "_block_sketch",
    "_dtype",
    "_end",
    "_environments",
    "_exponent",
    "_modes",
    "_noise",
    "_on_blocks",
    "_sources",
)


class ProjectedOperator(metaclass=Public):
    """An operator A on the window of `psi`, wherever that is.

    Its environments follow `psi` by themselves. Each is computed when it is first needed, and
    kept until one of its cores changes, so a sweep costs O(d).

    Parameters
    ----------
    A : any operator
        It must be square on every mode. Sparse factors stay sparse. If it does not conserve the
        charges of psi, psi drops them.
    psi : CanonicalTrain

    Attributes
    ----------
    operator : Operator
        A with like terms merged, which is often cheaper to apply.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> from krptt.sweeps import CanonicalTrain, ProjectedOperator
    >>> A = krptt.KroneckerOperator([{k: np.diag([1.0, 3])} for k in range(4)], shape=[2] * 4)
    >>> psi = CanonicalTrain(krptt.TensorTrain.from_vectors([[1, 0]] * 4))
    >>> ProjectedOperator(A, psi).local().to_dense().round(12)
    array([[4., 0.],
           [0., 6.]])
    """

    def __init__(self, A: Operator, psi: CanonicalTrain) -> None:
        self.psi, state = checked_train(psi), psi._state
        if not isinstance(A, Operator):
            raise validate.not_an_operator(A)
        validate.check_shapes(A.input_shape, psi.shape, "project A on psi, with")
        outputs = filled(A.output_shape, psi.shape)
        validate.check_shapes(outputs, psi.shape, "project A, which is not square, with")
        self._projection = OperatorProjection(A, state, state.shape, state.modes_token)
        self.operator = self._projection.forms.swept
        self._projection.current()  # psi may have to drop its charges

    def __getstate__(self) -> dict[str, Any]:
        forms, token = self._projection.forms, self._projection.modes_token
        own = {"_given": forms.given, "_shape": forms.shape, "_modes_token": token}
        return without(vars(self), "_projection", "operator") | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without(state, "_given", "_shape", "_modes_token", *OLD_CACHES))
        A, shape, token = state["_given"], tuple(state["_shape"]), state.get("_modes_token")
        self._projection = OperatorProjection(A, self.psi._state, shape, token)
        self.operator = self._projection.forms.swept

    def local(self) -> LocalOperator:
        """A on the current window, as a SciPy ``LinearOperator`` on vectors like ``psi.local``.

        A product costs R n r³ for an operator of rank R. It raises `RuntimeError` once the window
        has moved. Beyond SciPy's methods, the result has:

        ``to_dense()``
            Its matrix.
        ``astype(dtype)``, ``shifted(shift)``
            The same in another precision, or minus `shift` times the identity.
        ``solve(b, x0=None, *, rtol=1e-5, atol=0)``
            By LU, or by GMRES with a preconditioner that is exact for a Kronecker sum. It
            gives the best that it found, which for a singular system misses the tolerance.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> H = krptt.sweeps.ProjectedOperator(3 * krptt.TTOperator.eye([2] * 4), psi)
        >>> bool(np.allclose(H.local() @ psi.local, 3 * psi.local))
        True
        """
        environments, state = self._projection.current(), self._projection.state
        return environments.local(state.window, state.while_unmoved())

    def residual_norm(self, value: Scalar, column: Integer | None = None) -> float:
        """‖A psi − value · psi‖ to three digits, afresh and in the units of ``psi.local``.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> H = krptt.sweeps.ProjectedOperator(3 * krptt.TTOperator.eye([2] * 4), psi)
        >>> round(H.residual_norm(2.0), 2)
        4.0
        """
        self._projection.state.require_modes(self._projection.modes_token, "ProjectedOperator")
        x, shape = self.psi.to_train(column), self._projection.shape
        eye = KroneckerOperator([{}], shape=shape)
        shifted = self.operator + eye._scaled(as_weight(value, "value").times(Scaled(-1.0, 0)))
        if max(x.ranks) > MERGED_SHIFT_RANK:
            shifted = swept_form(shifted, shape, complex_if_needed(x.dtype, shifted.dtype))
        lost = RESIDUAL_ERROR / round_off(x.dtype, x.ndim, worst=True)
        mantissa, exponent = exact_norm(with_rounded_factors(shifted @ x, "A"), "A @ x", lost)
        return ldexp(mantissa.real, exponent - self.psi.exponent)


class ProjectedTrain(metaclass=Public):
    """A train or an expression b on the window of `psi`, wherever that is.

    Its environments follow `psi` as those of `ProjectedOperator` do. An expression is not formed.
    If psi has charges, only the part of b in its sector counts.

    Examples
    --------
    >>> import krptt
    >>> from krptt.sweeps import CanonicalTrain, ProjectedTrain
    >>> x = krptt.TensorTrain.random([3] * 4, 2, rng=0)
    >>> psi = CanonicalTrain(x)
    >>> psi.local = ProjectedTrain(x + x, psi).local()
    >>> krptt.norm(psi.to_train() - 2 * x) < 1e-12
    True
    """

    def __init__(self, b: Expression, psi: CanonicalTrain) -> None:
        self.psi = checked_train(psi)
        validate.require_local(as_expression(b, "b"), "ProjectedTrain")
        validate.check_shapes(b.shape, psi.shape, "project b on psi, with")
        b = with_rounded_factors(b, "b", np.promote_types(b.dtype, psi.dtype))
        self._projection = TrainProjection(b, psi._state, psi._state.modes_token)
        self._projection.current()  # it finds NaN in b

    def __getstate__(self) -> dict[str, Any]:
        own = {"_b": self._projection.b, "_modes_token": self._projection.modes_token}
        return without(vars(self), "_projection") | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without(state, "_b", "_modes_token", *OLD_CACHES))
        self._projection = TrainProjection(state["_b"], self.psi._state, state.get("_modes_token"))

    def local(self) -> Array:
        """b on the current window, as a vector like ``psi.local`` and in its units.

        Assigning it to ``psi.local`` gives the train closest to b that the other cores allow.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> b = krptt.sweeps.ProjectedTrain(2 * psi.to_train(), psi)
        >>> bool(np.allclose(b.local(), 2 * psi.local))
        True
        """
        projection = self._projection
        return projection.like_local(*projection.current().local(projection.state.window))
