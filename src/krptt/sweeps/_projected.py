"""Operators and trains, as the window of a canonical train sees them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base import validate
from .._base.precision import round_off
from .._base.public import Public
from .._base.types import Array, DType, Integer, Scalar
from .._contraction.blocks import matrix
from .._contraction.blocks.symmetry import Symmetry
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.window import LEFT, RIGHT, Basis
from .._contraction.scaling import Scaled, ldexp
from .._contraction.sketches import probe
from .._contraction.terms.source import Source
from .._kernels.native import in_units, matmul, normalize
from .._rounding.front.measure import exact_norm
from .._rounding.front.staging import with_rounded_factors
from .._tensors.expression import Expression, as_expression
from .._tensors.kronecker import KroneckerOperator
from .._tensors.operands import with_source
from .._tensors.operator import Operator, filled
from .._tensors.operator_blocks import as_one, stored_blocks
from .._tensors.scalars import as_weight
from ._block_projections import OperatorOnBlocks, Sketcher, TrainOnBlocks
from ._environments import Environment, Environments, while_unmoved, working_dtype
from ._lowering import mode_operators, swept_form
from ._modes import ModeOperator
from ._train import CanonicalTrain, checked_train

if TYPE_CHECKING:
    from ._block_local import BlockLocalOperator
    from ._local import LocalOperator

# From this rank of the train on, it pays to fit a shift into the operator's own ranks.
MERGED_SHIFT_RANK = 64
# The relative error that `residual_norm` may have.
RESIDUAL_ERROR = 1e-3


@functools.cache
def _local_operators() -> tuple[type[LocalOperator], type[BlockLocalOperator]]:
    from ._block_local import BlockLocalOperator  # SciPy's sparse package is slow to import
    from ._local import LocalOperator

    return LocalOperator, BlockLocalOperator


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

    _modes_token: object = None  # for pickles that have none

    def __init__(self, A: Operator, psi: CanonicalTrain) -> None:
        self.psi, self._shape = checked_train(psi), list(psi.shape)
        self._modes_token = psi._modes_token
        if not isinstance(A, Operator):
            raise validate.not_an_operator(A)
        validate.check_shapes(A.input_shape, psi.shape, "project A on psi, with")
        outputs = filled(A.output_shape, psi.shape)
        validate.check_shapes(outputs, psi.shape, "project A, which is not square, with")
        self.operator = swept_form(A, psi.shape, working_dtype(psi.dtype, A.dtype))
        self._dtype: DType | None = None
        self._noise: Callable[[Array, int], Array] | None = None  # for a sketch, if one is kept
        self._given, self._block_sketch = A, cast("Sketcher | None", None)
        self._on_blocks: tuple[object, OperatorOnBlocks] | None = None
        self._blocks()

    def _blocks(self) -> OperatorOnBlocks | None:
        """For the charges and the dtype that psi has now; None if it has none, or drops them."""
        self.psi._require_modes(self._modes_token, "ProjectedOperator")
        if not isinstance(window := self.psi._window, BlockWindow):
            return None
        dtype = working_dtype(self.psi.dtype, self.operator.dtype)
        key = dtype, window.group.modulo, window.modes
        if self._on_blocks is None or self._on_blocks[0] != key:
            validate.check_shapes(self._shape, self.psi.shape, "project A on psi, which now has")
            symmetry = Symmetry(window.group, window.modes)
            # The given one knows the precision in which it conserves them.
            forms = (as_one(A, self.psi.shape, dtype) for A in (self.operator, self._given))
            blocks = (stored_blocks(A, symmetry, dtype) for A in forms if A)
            found = next(filter(None, blocks), None)
            if found is None or found.shift:
                self.psi._drop_charges()
                return None
            self._on_blocks = key, OperatorOnBlocks(found, window.group, dtype, self._block_sketch)
        return self._on_blocks[1]

    def _prepare(self) -> DType:
        """For the dtype that psi has now."""
        self.psi._require_modes(self._modes_token, "ProjectedOperator")
        if self.psi.dtype is self._dtype:
            return self._dtype
        dtype = working_dtype(self.psi.dtype, self.operator.dtype)
        if self._dtype is None or dtype != self._dtype:
            modes, self._exponent = mode_operators(self.operator, tuple(self._shape), dtype)
            self._modes = modes, [mode.mirrored() for mode in modes[::-1]]
            self._dtype, self._environments = dtype, Environments[Environment]()
            self._end = Environment.of(np.ones((1, 1, 1), dtype))
        return dtype

    def _mode(self, side: int, k: int, size: int) -> ModeOperator:
        """Mode k from that end, where psi has this size."""
        if self.psi.ndim != len(self._shape) or (mode := self._modes[side][k]).size != size:
            validate.check_shapes(self._shape, self.psi.shape, "project A on psi, which now has")
        return mode

    def _closed(self, before: Environment, core: Array, product: Array) -> Environment:
        """The next environment, from the `product` of the one `before` with the core."""
        noise = self._noise and self._noise(product, core.shape[2])
        return before.through(core, product, (-1, core.shape[2]), noise)

    def _extended(self, side: int, before: Environment, k: int, basis: Basis) -> Environment:
        core = basis.core
        return self._closed(
            before, core, self._mode(side, k, core.shape[1]).after(before.rows, core)
        )

    def _environment(self, side: int, short: int = 0) -> Environment:
        """Of that side, but for its `short` nearest cores."""
        return self._environments.of(self.psi._window, side, short, self._end, self._extended)

    def _between(self, left: Environment, right: Environment) -> LocalOperator:
        psi = self.psi
        modes = [self._mode(LEFT, k, psi._shape[k]) for k in psi.window]
        ending = right.values.transpose(1, 2, 0).copy()
        in_units(ending, left.exponent + right.exponent + self._exponent, "A")
        return _local_operators()[0](left.values, modes, ending, while_unmoved(psi))

    def _between_blocks(self, blocks: OperatorOnBlocks) -> LocalOperator:
        window = cast(BlockWindow, self.psi._window)
        left, right = (blocks.environment(window, side) for side in (LEFT, RIGHT))
        scaled = {q: block.T.copy() for q, block in window.facing(right.values).items()}
        exponent = left.exponent + right.exponent + blocks.exponent
        in_units(np.array([matrix.largest(scaled)], blocks.dtype), exponent, "A")
        matrix.multiply_by_power(scaled, exponent)
        ends, mode = (left.values, scaled), blocks.on_window(window)
        is_current = while_unmoved(self.psi)
        return _local_operators()[1](ends, mode, window.layout, blocks.dtype, is_current)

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
        """
        if blocks := self._blocks():
            return self._between_blocks(blocks)
        self._prepare()
        return self._between(self._environment(LEFT), self._environment(RIGHT))

    def residual_norm(self, value: Scalar, column: Integer | None = None) -> float:
        """‖A psi − value · psi‖ to three digits, afresh and in the units of ``psi.local``."""
        self.psi._require_modes(self._modes_token, "ProjectedOperator")
        x, shape = self.psi.to_train(column), tuple(self._shape)
        eye = KroneckerOperator([{}], shape=shape)
        shifted = self.operator + eye._scaled(as_weight(value, "value").times(Scaled(-1.0, 0)))
        if max(x.ranks) > MERGED_SHIFT_RANK:
            shifted = swept_form(shifted, shape, working_dtype(x.dtype, shifted.dtype))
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

    _modes_token: object = None  # for pickles that have none

    def __init__(self, b: Expression, psi: CanonicalTrain) -> None:
        self.psi, self._modes_token = checked_train(psi), psi._modes_token
        validate.require_local(as_expression(b, "b"), "ProjectedTrain")
        validate.check_shapes(b.shape, psi.shape, "project b on psi, with")
        self._b = with_rounded_factors(b, "b", np.promote_types(b.dtype, psi.dtype))
        self._dtype: DType | None = None
        self._on_blocks: tuple[object, TrainOnBlocks | None] = None, None
        if not self._blocks():
            self._prepare()

    def _blocks(self) -> TrainOnBlocks | None:
        """None unless b has the kind of charges that psi has now."""
        self.psi._require_modes(self._modes_token, "ProjectedTrain")
        if not isinstance(window := self.psi._window, BlockWindow):
            return None
        dtype = np.promote_types(self._b.dtype, self.psi.dtype)
        if self._on_blocks[0] != (key := (dtype, window.group.modulo, window.modes)):
            source = self._b._block_source("b", dtype)
            is_alike = source and (source.group.modulo, source.charges) == key[1:]
            self._on_blocks = key, TrainOnBlocks(source) if source and is_alike else None
        return self._on_blocks[1]

    def _prepare(self) -> DType:
        """The expression from both ends, in one scaling and for the dtype that psi has now."""

        def both(source: Source) -> tuple[Source, Source]:
            mirrored = source.mirrored()
            mirrored.image(mirrored.random_sketch(np.random.default_rng(0), probe.CHEAP_WIDTH))
            return source.turned(mirrored), mirrored

        if self.psi.dtype is self._dtype:
            return self._dtype
        dtype = np.promote_types(self._b.dtype, self.psi.dtype)
        if self._dtype is None or dtype != self._dtype:
            self._sources = with_source(self._b, "b", both, dtype)
            self._dtype, self._environments = dtype, Environments[Environment]()
        return dtype

    def _end(self, side: int) -> Environment:
        return Environment.of(self._sources[side].weights)

    def _pushed(self, side: int, k: int, size: int, rows: Array) -> Array:
        """Through mode k from that end, where psi has this size. Valid until the next push."""
        source = self._sources[side]
        if self.psi.ndim != source.ndim or source.shape[k] != size:
            validate.check_shapes(self._b.shape, self.psi.shape, "project b on psi, which now has")
        return source.push(k, rows).reshape(-1, source.ranks[k + 1])

    def _extended(self, side: int, before: Environment, k: int, basis: Basis) -> Environment:
        pushed = self._pushed(side, k, basis.core.shape[1], before.values)
        return before.through(basis.core, pushed, (-1,))

    def _environment(self, side: int, short: int = 0) -> Environment:
        return self._environments.of(self.psi._window, side, short, self._end(side), self._extended)

    def _between(self, left: Environment, right: Environment) -> tuple[Array, int]:
        rows = left.values
        for k in self.psi.window:
            rows = self._pushed(LEFT, k, self.psi._shape[k], rows).copy()
        exponent = left.exponent + right.exponent + self._sources[LEFT].exponent
        return np.ascontiguousarray(matmul(rows, right.values.T)).reshape(-1), exponent

    def _scaled_local(self) -> tuple[Array, int]:
        window: Any = self.psi._window
        if blocks := self._blocks():
            return blocks.local(window)
        self._prepare()
        values, exponent = self._between(self._environment(LEFT), self._environment(RIGHT))
        return window.gathered(values) if isinstance(window, BlockWindow) else values, exponent

    def _like_local(self, values: Array, exponent: int) -> Array:
        exponent += normalize(values) - self.psi._checked_exponent()
        if values.dtype != self.psi.dtype:
            with np.errstate(under="ignore"):
                values = values.astype(working_dtype(self.psi.dtype, values.dtype))
        return in_units(values, exponent, "b, over 2**psi.exponent,")

    def local(self) -> Array:
        """b on the current window, as a vector like ``psi.local`` and in its units.

        Assigning it to ``psi.local`` gives the train closest to b that the other cores allow.
        """
        return self._like_local(*self._scaled_local())
