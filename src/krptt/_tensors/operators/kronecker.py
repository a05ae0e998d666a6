"""Sums of Kronecker products."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base import validate
from ..._base.products import Expander
from ..._base.types import Integer
from ..._contraction.terms.factors import ModeFactor, mode_factor
from ..._contraction.terms.graph import Table, share_work
from ..nodes.operator import Operator, Shape, StoredOperator
from .tt_operator import DiagonalOperator


class KroneckerOperator(StoredOperator):
    """A sum of Kronecker products.

    Parameters
    ----------
    terms : sequence of sequences or dicts
        Each term has d factors, one per mode: a 2-D array, a SciPy sparse matrix, a
        `scipy.sparse.linalg.LinearOperator`, or None for the identity. Factors may be
        rectangular. A mode that is None in every term has size None and fits any train.
        A dict such as ``{0: X, 3: Z}`` names only the modes that its term acts on. In
        ``{(0, 1): h}``, h is a square matrix on those modes, in the order of `numpy.kron`.
    shape : sequence of int, optional
        The mode sizes of x in ``A @ x``. It is needed if all terms are dicts.
    parity : vector of ±1, or one per mode, optional
        For fermions: the diagonal of each mode's parity. A factor that is odd under it gets its
        Jordan-Wigner string on the lower modes, and a term's factors multiply in the order of its
        dict. A factor on several modes is taken as written for neighbours in the order of its key.

    Notes
    -----
    Terms share the work on their leading identities, and on trailing factors that are the same
    objects. A d-dimensional Laplacian thus costs as much as an operator of rank 2, not d.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> D = np.diag([1.0, 2.0])
    >>> A = krptt.KroneckerOperator([[D, None], [None, D]])
    >>> (A @ krptt.TensorTrain.ones((2, 2))).to_dense()
    array([[2., 3.],
           [3., 4.]])
    """

    __slots__ = ("_graph", "_parity", "_products", "_table", "_terms")
    _has_true_factors = True

    def __init__(
        self,
        terms: Iterable[Iterable[Any] | Mapping[Any, Any]],
        *,
        shape: Sequence[Integer | None] | None = None,
        parity: Iterable[Any] | None = None,
    ) -> None:
        self._terms = tuple(
            _factors_of(term, f"terms[{t}]")
            for t, term in enumerate(validate.sequence(terms, "terms", "terms"))
        )
        sizes = _given_sizes(self._terms, shape)
        known: dict[int, ModeFactor] = {}
        self._parity = None if parity is None else validate.sequence(parity, "parity", "signs")
        origins, self._products = _plain_products(self._terms, sizes, self._parity)
        table: Table = [{} for _ in origins]
        for t, term, row in zip(origins, self._products, table, strict=True):
            for k, factor in _named_modes(term, f"terms[{t}]", len(sizes)):
                if id(factor) not in known:
                    known[id(factor)] = mode_factor(factor, f"terms[{t}][{k}]")
                row[k] = known[id(factor)]
        dtype = np.result_type(np.float32, *{factor.dtype for factor in known.values()})
        super().__init__(*_shapes(table, origins, sizes), dtype)
        self._table = [{k: f for k, f in term.items() if not f.is_identity} for term in table]
        self._graph = share_work(self._table, self.ndim)

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
        if not (transpose or (conjugate and self.dtype.kind == "c")):
            return self
        named = [dict(_named_modes(term, "", self.ndim)) for term in self._products]
        known = {id(f): f for term in named for f in term.values()}
        new = {key: _flipped_factor(f, transpose, conjugate) for key, f in known.items()}
        terms = [
            {k: new[id(f)] for k, f in modes.items()}
            if isinstance(term, dict)
            else [new.get(id(f)) for f in term]
            for term, modes in zip(self._products, named, strict=True)
        ]
        return KroneckerOperator(terms, shape=self.output_shape if transpose else self.input_shape)

    def _all_factors(self) -> list[list[Any]]:
        """The terms with one factor per mode, as far as possible the given objects."""
        named = (dict(_named_modes(term, "", self.ndim)) for term in self._products)
        return [list(map(term.get, range(self.ndim))) for term in named]

    def _recipe(self) -> tuple[Any, ...]:
        options = {"shape": self.input_shape} | ({"parity": self._parity} if self._parity else {})
        return functools.partial(KroneckerOperator, **options), (self._terms,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe(f'terms={len(self._terms)}')})"

    @property
    def terms(self) -> tuple[Any, ...]:
        """The factors as they were given."""
        return self._terms


# Those that have their factors as a `_graph`, and no cores.
GraphOperator = KroneckerOperator | DiagonalOperator


def _flipped_factor(factor: Any, transpose: bool, conjugate: bool) -> Any:
    from scipy.sparse.linalg import LinearOperator

    if not isinstance(factor, LinearOperator):
        matrix = factor if validate.is_sparse(factor) else np.asarray(factor)
        matrix = matrix.conj() if conjugate else matrix
        return matrix.T if transpose else matrix
    if not transpose:
        return factor.T.H
    try:
        factor.rmatvec(np.zeros(factor.shape[0], factor.dtype))
    except NotImplementedError:
        raise TypeError("the transpose needs rmatvec of each LinearOperator factor") from None
    return factor.H if conjugate else factor.T


def _factors_of(term: Any, name: str) -> tuple[Any, ...] | dict[Any, Any]:
    if getattr(term, "ndim", None) == 2:
        raise TypeError(f"{name} must be a sequence of factors, got a matrix: nest it in a list")
    if isinstance(term, Mapping):
        return dict(term)
    return tuple(validate.sequence(term, name, "factors"))


def _given_sizes(terms: Sequence[Any], shape: Any) -> list[int | None]:
    """One per mode, None where only the factors can tell."""
    full = next((term for term in terms if isinstance(term, tuple)), None)
    if not terms or full == ():
        raise ValueError("terms is empty: at least one term with one factor is needed")
    if shape is None:
        if full is None:
            raise TypeError("shape is needed where all terms are dicts, to tell the modes")
        return [None] * len(full)
    sizes = validate.sequence(shape, "shape", "mode sizes")
    checked = validate.shape([1 if size is None else size for size in sizes])
    return [None if size is None else n for size, n in zip(sizes, checked, strict=True)]


def _plain_products(
    terms: Sequence[Any], sizes: list[int | None], parity: Any
) -> tuple[list[int], list[Any]]:
    """Terms with one mode for each factor and no fermions, and the given term that each is from."""
    expander, origins, products = Expander(sizes, parity), list[int](), list[Any]()
    for t, term in enumerate(terms):
        found, name = [term], f"terms[{t}]"
        if parity is not None or (type(term) is dict and tuple in map(type, term)):
            named = term if isinstance(term, dict) else dict(_named_modes(term, name, len(sizes)))
            found = list(map(expander.written_out, expander.products(named, name)))
        origins += [t] * len(found)
        products += found
    return origins, products


def _named_modes(term: Any, name: str, ndim: int) -> list[tuple[int, Any]]:
    """The factors that are given, with their modes, in order."""
    if isinstance(term, tuple):
        if len(term) != ndim:
            raise ValueError(f"{name} has {len(term)} factors, but the operator has {ndim} modes")
        return [(k, factor) for k, factor in enumerate(term) if factor is not None]
    modes = [validate.integer(key, f"a key of {name}", -ndim) for key in term]
    if any(k >= ndim for k in modes):
        raise ValueError(f"{name} names mode {max(modes)}, but the operator has {ndim} modes")
    named = {k % ndim: factor for k, factor in zip(modes, term.values(), strict=True)}
    if len(named) < len(term):
        raise ValueError(f"{name} names a mode twice: {validate.brief(modes)}")
    return [(k, named[k]) for k in sorted(named) if named[k] is not None]


def _shapes(table: Table, origins: list[int], sizes: list[int | None]) -> tuple[Shape, Shape]:
    """The sizes of the outputs and of the inputs, on which all terms must agree."""
    shapes: dict[int, tuple[int, int]] = {}
    for t, term in zip(origins, table, strict=True):
        for k, factor in term.items():
            if factor.shape != shapes.setdefault(k, factor.shape):
                raise ValueError(
                    f"terms[{t}][{k}] has shape {factor.shape}, but another term has shape "
                    f"{shapes[k]} there"
                )
            if sizes[k] not in (None, factor.shape[1]):
                raise ValueError(
                    f"terms[{t}][{k}] has shape {factor.shape}, but shape[{k}] is {sizes[k]}"
                )
    for k in (k for k, (rows, columns) in shapes.items() if rows != columns):
        for t in (t for t, term in zip(origins, table, strict=True) if k not in term):
            raise ValueError(
                f"terms[{t}][{k}] is the identity, but another term has shape {shapes[k]} there"
            )
    outputs, inputs = zip(*(shapes.get(k, (n, n)) for k, n in enumerate(sizes)), strict=True)
    return outputs, inputs
