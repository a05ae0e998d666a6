"""`CanonicalTrain`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.precision import complex_if_needed, is_double
from .._base.public import Public
from .._base.types import Array, Caps, DType, Integer, Seed
from .._contraction.cores import window as dense
from .._contraction.cores.window import Cut
from .._contraction.scaling import Scaled, ldexp
from .._kernels.native import largest, multiply_by_power, normalize, sum_squares
from .._rounding.front.driver import Rounded
from .._rounding.front.round import checked_request
from .._rounding.front.staging import round_in_stages
from .._rounding.sweep import options as methods
from .._rounding.sweep.request import Request
from .._tensors.nodes.expression import Expression, Sum, as_expression
from .._tensors.nodes.operator import Operator, Product, act
from .._tensors.trains.train import TensorTrain
from ._backend import Window
from ._choice import backend_of, window_from
from ._shared.lowering import with_end_modes
from ._shared.strings import Strings
from ._state import TrainState, UndoOnError, without

# Numbers within these powers of two can be squared, with room left for an operator's norm.
SAFE_DOUBLE, SAFE_SINGLE = 400, 40


def _safe_exponent(dtype: DType) -> int:
    return SAFE_DOUBLE if is_double(dtype) else SAFE_SINGLE


def _settled(center: Array, exponent: int) -> int:
    """Move the scale into the centre, if its square is then in range. Returns what is left."""
    exponent += normalize(center)
    if not center.any():
        return 0
    if abs(exponent) >= _safe_exponent(center.dtype):
        return exponent
    multiply_by_power(center, exponent)
    return 0


def checked_cap(max_rank: Any, bond: int | None, ndim: int) -> int:
    """That of one bond, at a cost that is free of d."""
    if type(max_rank) is not list and not np.iterable(max_rank):
        return validate.rank_caps(max_rank, 2)[1]
    if not isinstance(max_rank, (list, tuple, np.ndarray)) or abs(len(max_rank) - ndim) != 1:
        return validate.rank_caps(max_rank, ndim)[bond or 0]
    if bond is None or not 0 < bond < ndim:
        return validate.BLAS_MAX
    index = bond - (len(max_rank) < ndim)
    if type(cap := max_rank[index]) is not int or cap < 1:
        cap = validate.rank_cap(cap, f"max_rank[{index}]")
    return min(cap, validate.BLAS_MAX)


class CanonicalTrain(metaclass=Public):
    """A copy of x that changes in place, and is orthonormal on both sides of a window of modes.

    The window starts on mode 0. Bond k lies before mode k, as in `ranks`.

    If x has charges, `local` holds only the blocks. An operator that does not conserve them, in
    `apply`, `multiply` or a `ProjectedOperator`, makes the train drop them.

    A method that raises, or is stopped by Ctrl-C, has changed the train either fully or not at all.

    Parameters
    ----------
    x : TensorTrain or Expression
        An expression is rounded, to working precision by default.
    rtol, atol, max_rank, rng
        If x is to be rounded: as for `round`, but a miss shows only in `error`.

    Attributes
    ----------
    error : float
        A bound on the relative error of that first rounding, or 0.

    Examples
    --------
    >>> import krptt
    >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
    >>> psi.focus(1, 3)
    0.0
    >>> psi.window, abs(psi.local).round(6)
    (range(1, 3), array([2., 2., 2., 2.]))
    >>> psi.local = [1, 0, 0, 1]
    >>> psi.to_train().ranks
    (1, 1, 2, 1, 1)
    """

    def __init__(
        self,
        x: Expression,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_rank: Caps | None = None,
        rng: Seed = 0,
    ) -> None:
        validate.require_local(as_expression(x, "x"), "CanonicalTrain")
        request, self.error = checked_request(x.ndim, rtol, atol, max_rank, False), 0.0
        is_as_asked = isinstance(x, TensorTrain) and all(map(int.__le__, x.ranks, request.caps))
        if not is_as_asked or request.rtol or request.atol:
            rounded = round_in_stages(x, request, None, validate.generator(rng))
            x, self.error = rounded.y, rounded.bound
        assert isinstance(x, TensorTrain)
        window, exponent = x._window("x")
        self._state = TrainState(window, x.shape, _settled(window.center, exponent), None)

    def __getstate__(self) -> dict[str, Any]:
        state = self._state
        own: dict[str, Any] = {
            "_window": state.backend.plain_data(state.window),
            "_shape": state.shape,
        }
        own |= {"exponent": state.exponent, "_modes_token": state.modes_token}
        return without(vars(self), "_state") | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without(state, "_window", "_shape", "exponent", "_modes_token"))
        if not isinstance(
            data := state["_window"], dict
        ):  # version 0.4.0 pickled the window itself
            data = backend_of(data).plain_data(data)
        shape, token = tuple(state["_shape"]), state.get("_modes_token")
        self._state = TrainState(window_from(data), shape, state["exponent"], token)

    def __repr__(self) -> str:
        shape = validate.brief(self._state.shape)
        return f"CanonicalTrain(shape={shape}, window={self.window}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._state.shape

    @property
    def exponent(self) -> int:
        """The train is ``2**exponent`` times the one that `local` describes.

        It is 0 unless the squared norm would leave the floating-point range. It may be assigned.
        """
        return self._state.exponent

    @exponent.setter
    def exponent(self, value: int) -> None:
        self._state.exponent = value

    @property
    def ndim(self) -> int:
        """The number of modes, d."""
        return len(self._state.shape)

    @property
    def dtype(self) -> DType:
        """It becomes complex when complex numbers are assigned, and keeps its precision."""
        return self._state.window.center.dtype

    @property
    def ranks(self) -> tuple[int, ...]:
        """Those that `to_train` would give. In a window of two modes, that takes their SVD."""
        return self._on_one_mode().ranks()

    @property
    def window(self) -> range:
        """The modes that `local` holds. If it is empty, its start is a bond."""
        left, right = self._state.window.sides
        return range(len(left), len(self._state.shape) - len(right))

    @property
    def local_shape(self) -> tuple[int, ...]:
        """(r, n, …, r′): the array that `local` is in C order. With charges it is only flat."""
        return self._state.window.center.shape[1:]

    @property
    def local(self) -> Array:
        """The window's numbers as one flat vector: a view, valid until the window moves.

        Assign a vector to change the train. A matrix of k such columns makes it k trains that
        share all cores outside the window, as eigensolvers need; `local` is then that matrix.
        """
        center = self._state.window.center
        return center.reshape(-1) if len(center) == 1 else center.reshape(len(center), -1).T

    @local.setter
    def local(self, value: ArrayLike) -> None:
        (values, dtype), shape = validate.numeric_array(value, "local"), self.local_shape
        if values.shape[:1] != (size := math.prod(shape),) or values.ndim > 2 or not values.size:
            raise ValueError(
                f"local must be a flat vector of {size} numbers for the window {self.window}, "
                f"or have such columns, got shape {values.shape}"
            )
        dtype = complex_if_needed(self.dtype, dtype)
        with np.errstate(over="ignore", under="ignore"):
            center = np.array(values.T, dtype, order="C").reshape(-1, *shape)
        if largest(center) == math.inf:
            raise ValueError(f"local contains NaN or infinity, as {dtype}")
        self._state.window.convert(dtype)
        self._state.window.center, self._state.window.is_gated = center, False

    def focus(
        self,
        start: Integer,
        stop: Integer,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        cutoff: float | None = None,
        max_rank: Caps | None = None,
    ) -> float:
        """Move the window to ``range(start, stop)``: two modes, one, or the bond `start`.

        Leaving two modes splits them by a truncated SVD, at round-off by default. Leaving one
        cuts the first bond that it passes only if a tolerance or `max_rank` is given. All other
        bonds keep their ranks. It costs n r³ for each mode that it passes.

        After `multiply` on a bond at its cap, the split starts from the basis that the bond had,
        if that is within about a twentieth of the SVD's error.

        Parameters
        ----------
        start, stop : int
        rtol, atol, cutoff, max_rank
            As for `round`, for that one bond. `atol` is in the units of `local`. Above rank 32
            only the directions near the cut get an SVD, so the rank may be 1% above the least.

        Returns
        -------
        float
            The norm that it cut, in the units of `local`; from one mode, a close upper bound.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> psi.focus(2, 4)
        0.0
        >>> psi.window
        range(2, 4)
        """
        first, last = validate.integer(start, "start", 0), validate.integer(stop, "stop", 0)
        if not first <= last <= first + 2 or last > len(self._state.shape):
            raise ValueError(
                f"the window must be a bond, or one or two of the {self.ndim} modes, "
                f"got start={first} and stop={last}"
            )
        if cutoff is not None:
            rtol = math.sqrt(validate.cutoff(cutoff, rtol, atol))
        cut, absolute = None, validate.tolerance(atol, "atol")
        if rtol is not None or absolute or max_rank is not None:
            relative = 0.0 if rtol is None else validate.tolerance(rtol, "rtol")
            cap = checked_cap(max_rank, self._state.window.first_bond(first, last), self.ndim)
            cut = Cut(relative, absolute, cap)
        with UndoOnError(self._state, first, last):
            return self._state.window.move(first, last, cut)

    def normalize(self) -> float:
        """Make the norm 1 and `exponent` 0. Returns the logarithm of the norm that it had.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> round(float(np.exp(psi.normalize())), 9), round(krptt.norm(psi.to_train()), 9)
        (4.0, 1.0)
        """
        unit = self._state.window.center.copy()
        exponent, norm = self.exponent + normalize(unit), math.sqrt(sum_squares(unit))
        unit /= norm or 1
        self._state.window.center[...], self._state.exponent = (
            unit,
            0,
        )  # in place, for `local` is a view
        return Scaled(norm, exponent).log()

    def _on_one_mode(self) -> Window:
        if len(self.window) == 1:
            return self._state.window
        window, mode = self._state.window.copy(), min(self._state.window.start, self.ndim - 1)
        window.move(mode, mode + 1)
        return window

    def to_train(self, column: Integer | None = None) -> TensorTrain:
        """A train that later changes leave alone. Of several, `column` picks one.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> psi.to_train().shape
        (2, 2, 2, 2)
        """
        count = len(self._state.window.center)
        index = 0 if column is None else validate.integer(column, "column", 0)
        if index >= count or (column is None and count > 1):
            raise ValueError(f"column must pick one of the {count} columns of local, got {column}")
        x = self._state.backend.train_of(self._on_one_mode().cores(index))
        exponent = self._state.checked_exponent()
        return x._scaled(Scaled(1.0, exponent)) if exponent else x

    def copy(self) -> Self:
        """One that goes its own way. Only the window's numbers are copied.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> saved = psi.copy()
        >>> psi.local = 0 * psi.local
        >>> round(krptt.norm(saved.to_train()), 9)
        4.0
        """
        state, other = self._state, object.__new__(type(self))
        own = TrainState(state.window.copy(), state.shape, state.exponent, state.modes_token)
        vars(other).update(vars(self), _state=own)
        return other

    def restore(self, other: CanonicalTrain) -> None:
        """Become like `other`. Going back to a `copy` brings back its environments at no cost.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> saved = psi.copy()
        >>> _ = psi.focus(2, 4)
        >>> psi.restore(saved)
        >>> psi.window
        range(0, 1)
        """
        if not isinstance(other, CanonicalTrain):
            raise TypeError(f"other must be a CanonicalTrain, got {type(other).__name__}")
        state = other._state
        self._state.become(state.window.copy(), state.shape, state.exponent, state.modes_token)

    def multiply(self, matrix: ArrayLike, start: Integer) -> None:
        """Multiply the window's modes from `start`, one or both, by a square matrix.

        Nothing is cut before the window moves on. A scale that would leave the floating-point range
        goes to `exponent`.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> psi.multiply([[1, 0], [0, 0]], 0)
        >>> round(float(psi.to_train().sum()), 9)
        8.0
        """
        first, window = validate.integer(start, "start", 0), self.window
        (values, dtype), size, stop = validate.numeric_array(matrix, "matrix"), 1, first
        while stop in window and (stop == first or values.shape != (size, size)):
            size, stop = size * self._state.shape[stop], stop + 1
        if stop == first or values.shape != (size, size):
            raise ValueError(
                f"matrix must be square on modes of the window {window} from start={first}, "
                f"got shape {values.shape}"
            )
        if (top := largest(values := np.ascontiguousarray(values, dtype))) == math.inf:
            raise ValueError("matrix contains NaN or infinity")
        safe, product = 2.0 ** _safe_exponent(self.dtype), top * largest(self._state.window.center)
        is_extreme = not (1 / safe < top < safe and 1 / safe < product < safe)
        with UndoOnError(self._state, first, stop):
            if dtype.kind == "c" != self.dtype.kind:
                self._state.window.convert(np.promote_types(self.dtype, "F"))
            if is_extreme:
                values, self._state.window.center = values.copy(), self._state.window.center.copy()
                shift = normalize(values) + normalize(self._state.window.center)
            if not self._state.window.multiply(values, first, stop):
                self._state.drop_charges()
                self._state.window.multiply(values, first, stop)
            if is_extreme:
                self.exponent = _settled(
                    self._state.window.center, self._state.checked_exponent() + shift
                )

    def insert(self, k: Integer, vector: ArrayLike) -> None:
        """Add a mode at bond k, from 0 to d, in the product state `vector`. It drops the charges.

        The window keeps its modes, or goes to the bond after the new one if that would part them.
        Projections that were made before must be made again.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2]))
        >>> psi.insert(1, [1, 0, 3])
        >>> psi.to_train().to_dense().round(12)
        array([[1., 0., 3.],
               [1., 0., 3.]])
        """
        if (bond := validate.integer(k, "k", 0)) > self.ndim:
            raise ValueError(f"k must be a bond from 0 to {self.ndim}, got {bond}")
        window, values, exponent = self._prepared_for(validate.finite_vector(vector, "vector"))
        if norm := math.sqrt(sum_squares(values)):
            values /= norm
        else:
            values[0] = 1  # the cores beside the window must stay orthonormal
        window.insert(bond, values)
        window.center *= norm
        self._take(window, (*self.shape[:bond], len(values), *self.shape[bond:]), exponent)

    def contract(self, k: Integer, weights: ArrayLike) -> None:
        """Sum mode k with these weights, and remove it. It drops the charges.

        The weights are not conjugated, and a negative k counts from the end. The window moves to
        the mode after k, or else to the last. Projections that were made before must be made again.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([3, 2]))
        >>> psi.contract(0, [1, 1, 2])
        >>> psi.to_train().to_dense().round(12)
        array([4., 4.])
        """
        mode, given = validate.mode(k, self.ndim, "k"), validate.finite_vector(weights, "weights")
        if len(given) != (size := self._state.shape[mode]):
            raise ValueError(
                f"weights must have the {size} entries of mode {mode}, got {len(given)}"
            )
        if self.ndim == 1:
            raise ValueError("contract cannot remove the only mode k: use to_train().sum(weights=)")
        window, values, exponent = self._prepared_for(given)
        window.contract(mode, values)
        self._take(window, self._state.shape[:mode] + self._state.shape[mode + 1 :], exponent)

    def _prepared_for(self, vector: Array) -> tuple[dense.Window, Array, int]:
        """A copy of the window without charges, and the vector, each scaled to a size near 1.

        The last item is the exponent of their product.
        """
        window = self._state.backend.dense_copy(self._state.window)
        window.convert(complex_if_needed(self.dtype, vector.dtype))
        exponent = self._state.checked_exponent() + normalize(vector) + normalize(window.center)
        with np.errstate(under="ignore"):
            return window, vector.astype(window.center.dtype), exponent

    def _take(self, window: Window, shape: tuple[int, ...], exponent: int) -> None:
        """Become a train with other modes."""
        self._state.become(window, shape, _settled(window.center, exponent), object())

    def strings(self, bra: CanonicalTrain | None = None) -> Strings:
        """Overlaps ⟨bra, a₀ ⊗ a₁ ⊗ … psi⟩ of many products at once, in one pass over the modes.

        `bra` is psi by default. The result starts on mode 0, with one open string that has the
        number 0. Its two methods take None for the identity, and a slice or a list of numbers:

        ``values(matrix, numbers)``
            Of those open strings, if they end with that matrix on the current mode.
        ``extend(moves)``
            Go to the next mode. Each move ``(matrix, numbers)`` extends those strings, and the
            results are numbered anew in that order.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> strings, up = psi.strings(), np.diag([1.0, 0])
        >>> strings.extend([(up, [0])])
        >>> strings.values(up, [0]).round(9)  # of up on the modes 0 and 1
        array([4.])
        """
        trains = [self] if bra is None else [self, checked_train(bra, "bra")]
        validate.check_shapes(trains[-1].shape, self.shape, "take overlaps with")
        windows, dtype = [], np.result_type(*(psi.dtype for psi in trains))
        for psi in trains:
            psi._state.require_one("strings")
            windows.append(window := psi._state.window.copy())
            window.move(0, 1)
            window.convert(dtype)
        exponents = [
            psi._state.checked_exponent() + normalize(w.center)
            for psi, w in zip(trains, windows, strict=True)
        ]
        if windows[0].kind_of_charges != windows[-1].kind_of_charges:
            windows = [backend_of(window).dense_copy(window) for window in windows]
        ket = windows[0]
        return backend_of(ket).open_strings(windows[-1], ket, exponents[0] + exponents[-1])

    def apply(
        self,
        A: Operator,
        start: Integer = 0,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        cutoff: float | None = None,
        max_rank: Caps | None = None,
        method: methods.Method = "auto",
        rng: Seed = None,
    ) -> float:
        """Multiply the modes from `start` by an operator on fewer modes, and round only those.

        The window moves to mode `start`. But for the way there, the cost does not depend on d.

        Parameters
        ----------
        A : any operator
        start : int
        rtol, atol, cutoff, max_rank, method, rng
            As for `round`, for the whole train; but `atol` is in the units of `local`, and a miss
            gives no warning.

        Returns
        -------
        float
            A bound on the norm that it cut, in the units of `local`.

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> _ = psi.apply(2 * krptt.TTOperator.eye([2, 2]), 1, rtol=1e-8)
        >>> round(float(psi.to_train().sum()), 9)
        32.0
        """
        first = self._checked_range(A, start)
        last, options = first + A.ndim, methods.parse(method)
        caps = [checked_cap(max_rank, bond, self.ndim) for bond in range(first + 1, last)]
        # The bonds at both ends become modes, and are not capped.
        limits = None if max_rank is None else [validate.BLAS_MAX, *caps, validate.BLAS_MAX]
        request = checked_request(A.ndim + 2, rtol, atol, limits, False, cutoff)
        request = replace(request, from_right=True)  # where the window is to be
        generator, before = validate.generator(rng), self._state.checked_exponent()
        with UndoOnError(self._state, first, last):
            rounded = self._rounded_product(A, first, request, options, generator)
            y, sizes, state = rounded.y, rounded.y.shape[1:-1], self._state
            if not y._has_blocks:
                self._state.drop_charges()
            self._state.window.convert(complex_if_needed(self.dtype, A.dtype))
            exponent = before + state.backend.put_back(state.window, y, first, last)
            state.exponent = _settled(state.window.center, exponent)
            if sizes != state.shape[first:last]:
                state.shape = state.shape[:first] + sizes + state.shape[last:]
        if rounded.log_norm == -math.inf:
            return 0.0
        size = Scaled.of_log(rounded.log_norm)
        return ldexp(rounded.bound * size.mantissa.real, size.exponent + before - self.exponent)

    def _rounded_product(
        self,
        A: Operator,
        first: int,
        request: Request,
        options: methods.Choice,
        rng: np.random.Generator,
    ) -> Rounded:
        """A times the modes from `first`, as a train in which the two end bonds are modes."""
        window, last = self._state.window, first + A.ndim
        mode = min(max(window.start, first), last - 1)
        window.move(mode, mode + 1)
        A = self._state.backend.prepared(window, A, first)
        x = self._applied(A, first)
        is_dense = isinstance(options, methods.PublishedKRP) or not x.charges
        if is_dense and self._state.drop_charges():
            x = self._applied(A, first)
        return round_in_stages(x, request, options, rng)

    def _applied(self, A: Operator, first: int) -> Expression:
        x = self._state.backend.segment(self._state.window, first, first + A.ndim)
        ends = x.shape[0], x.shape[-1]
        start: Expression = x
        return act(A, start, lambda part, y: Product(with_end_modes(part, *ends), y), Sum)

    def _checked_range(self, A: object, start: Integer) -> int:
        if not isinstance(A, Operator):
            raise validate.not_an_operator(A)
        first = validate.integer(start, "start", 0)
        if first + A.ndim > self.ndim:
            raise ValueError(
                f"A has {A.ndim} modes, which from start={first} pass the train's {self.ndim}"
            )
        sizes = self.shape[first : first + A.ndim]
        validate.check_shapes(A.input_shape, sizes, f"apply A from mode {first}, with")
        self._state.require_one("apply")
        return first


def checked_train(psi: object, name: str = "psi") -> CanonicalTrain:
    if not isinstance(psi, CanonicalTrain):
        raise TypeError(f"{name} must be a CanonicalTrain, got {type(psi).__name__}")
    return psi
