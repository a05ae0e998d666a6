"""Sums of Kronecker products."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from ..._base import validate
from ..._base.hardware import DENSE_MODE
from ..._base.types import DType, Integer
from ..._contraction.scaling import Scaled
from ..._contraction.terms.factors import Diagonal, Implicit, ModeFactor, mode_factor
from ..._contraction.terms.graph import Graph, graph_of
from ..._contraction.terms.table import KroneckerTerm, Link, Table, terms_of_table
from ..nodes.operator import Operator, Shape, StoredOperator
from .given_terms import checked_term, given_sizes, mode_sizes, plain_terms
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
        A list of pairs such as ``[(0, a), (3, b), (0, c)]`` may name a mode several times. Its
        factors multiply in that order.
    shape : sequence of int, optional
        The mode sizes of x in ``A @ x``. It is needed if all terms are dicts or pairs.
    parity : vector of ±1, or one per mode, optional
        For fermions: the diagonal of each mode's parity. A factor that is odd under it gets its
        Jordan-Wigner string on the lower modes, and a term's factors multiply in the order that
        it gives. A factor on several modes is taken as written for neighbours in its key's order.

    Notes
    -----
    Terms share the work on equal factors, on multiples of small ones, and on Jordan-Wigner strings.
    A d-dimensional Laplacian thus costs as much as an operator of rank 2, not d. The Hamiltonian of
    n orbitals has a rank of about 2 n², although it has n⁴ terms.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> D = np.diag([1.0, 2.0])
    >>> A = krptt.KroneckerOperator([[D, None], [None, D]])
    >>> (A @ krptt.TensorTrain.ones((2, 2))).to_dense()
    array([[2., 3.],
           [3., 4.]])
    """

    # `_terms` is None for one that krptt has derived. `_known` holds what is made when needed.
    __slots__ = ("_known", "_parity", "_plain", "_terms")
    _terms: tuple[Any, ...] | None
    _parity: list[Any] | None
    _has_true_factors = True

    def __init__(
        self,
        terms: Iterable[Iterable[Any] | Mapping[Any, Any]],
        *,
        shape: Sequence[Integer | None] | None = None,
        parity: Iterable[Any] | None = None,
    ) -> None:
        listed = enumerate(validate.sequence(terms, "terms", "terms"))
        given = tuple(checked_term(term, f"terms[{t}]") for t, term in listed)
        sizes = given_sizes(given, shape)
        signs = None if parity is None else validate.sequence(parity, "parity", "signs")
        plain, origins, dtype = plain_terms(given, sizes, signs)
        self._hold(plain, *mode_sizes(plain, origins, sizes), dtype)
        self._terms, self._parity = given, signs

    def _hold(
        self, plain: list[KroneckerTerm], outputs: Shape, inputs: Shape, dtype: DType
    ) -> None:
        super().__init__(outputs, inputs, dtype)
        self._plain, self._known = plain, dict[str, Any]()
        self._terms = self._parity = None

    @property
    def _graph(self) -> Graph:
        """It is made again if the user has written to a small factor, of which it has a copy."""
        if "small" not in self._known:
            factors = dict.fromkeys(link.factor for term in self._plain for link in term.links)
            small = (f for f in factors if type(f) is ModeFactor and max(f.shape) <= DENSE_MODE)
            self._known["small"] = [factor.matrix for factor in small]
        content = b"".join(map(np.ndarray.tobytes, self._known["small"]))
        if (known := self._known.get("graph")) is None or known[0] != content:
            known = self._known["graph"] = content, graph_of(self._plain, self.ndim, self.dtype)
        return cast(Graph, known[1])

    @property
    def _table(self) -> Table:
        if "table" not in self._known:
            self._known["table"] = [(term.weight, term.written_out()) for term in self._plain]
        return cast(Table, self._known["table"])

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
        if not (transpose or (conjugate and self.dtype.kind == "c")):
            return self
        factors = {link.factor for term in self._plain for link in term.links}
        new = {factor: _flipped_factor(factor, transpose, conjugate) for factor in factors}
        plain = [
            KroneckerTerm(
                weight.conj() if conjugate else weight,
                [Link(mode, new[factor], string) for mode, factor, string in links],
            )
            for weight, links in self._plain
        ]
        outputs, inputs = (self.output_shape, self.input_shape)[:: -1 if transpose else 1]
        return of_terms(plain, outputs, inputs, self.dtype)

    def _recipe(self) -> tuple[Any, ...]:
        options = {"shape": self.input_shape} | ({"parity": self._parity} if self._parity else {})
        return functools.partial(KroneckerOperator, **options), (self.terms,)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._describe(f'terms={len(self._terms or self._plain)}')})"
        )

    @property
    def terms(self) -> tuple[Any, ...]:
        """The terms as they were given. Those of `kron` or of an adjoint have a factor per mode."""
        if self._terms is None:
            self._terms = tuple(_as_given(*term, self) for term in self._table)
        return self._terms


# Those that have their factors as a `_graph`, and no cores.
GraphOperator = KroneckerOperator | DiagonalOperator


def of_terms(
    plain: list[KroneckerTerm], outputs: Shape, inputs: Shape, dtype: DType
) -> KroneckerOperator:
    """From terms that fit these shapes."""
    A = object.__new__(KroneckerOperator)
    A._hold(plain, outputs, inputs, dtype)
    return A


def of_table(table: Table, inputs: Sequence[int | None], dtype: DType) -> KroneckerOperator:
    """Its dtype holds `dtype`, and those of the factors."""
    plain, dtypes = terms_of_table(table), {f.dtype for _, term in table for f in term.values()}
    return of_terms(
        plain, *mode_sizes(plain, range(len(plain)), inputs), np.result_type(dtype, *dtypes)
    )


def with_factors(
    A: KroneckerOperator, change: Callable[[int, ModeFactor], Any], inputs: Sequence[int | None]
) -> KroneckerOperator:
    """A with the matrix ``change(k, factor)`` in place of each factor on mode k."""
    places = dict.fromkeys(item for _, term in A._table for item in term.items())
    new = {(k, factor): mode_factor(change(k, factor), factor.name) for k, factor in places}
    table = [(weight, {k: new[k, f] for k, f in term.items()}) for weight, term in A._table]
    return of_table(table, inputs, A.dtype)


def _flipped_factor(factor: ModeFactor, transpose: bool, conjugate: bool) -> ModeFactor:
    matrix = factor.matrix
    if isinstance(factor, Diagonal):
        return factor.conj() if conjugate else factor
    if not isinstance(factor, Implicit):
        matrix = matrix.conj() if conjugate else matrix
        return mode_factor(matrix.T if transpose else matrix, factor.name)
    if not transpose:
        return mode_factor(matrix.T.H, factor.name)
    try:
        matrix.rmatvec(np.zeros(matrix.shape[0], matrix.dtype))
    except NotImplementedError:
        raise TypeError("the transpose needs rmatvec of each LinearOperator factor") from None
    return mode_factor(matrix.H if conjugate else matrix.T, factor.name)


def _as_given(weight: Scaled, term: dict[int, ModeFactor], A: Operator) -> tuple[Any, ...]:
    """A term with a matrix or None for each mode. The weight is spread over the matrices."""
    from scipy import sparse

    matrices = {k: _as_matrix(factor, A.dtype) for k, factor in term.items()}
    if not matrices and (weight.value() != 1 or A.dtype != np.float32):
        sized = [k for k, size in enumerate(A.input_shape) if size][:1]
        matrices = {k: sparse.identity(A.input_shape[k], A.dtype, "csr") for k in sized}
    if weight.value() != 1:
        power, extra = divmod(weight.exponent - 1, len(matrices))
        numbers: list[complex] = [2.0 ** (power + (j < extra)) for j in range(len(matrices))]
        numbers[-1] *= 2 * weight.mantissa
        pairs = zip(matrices.items(), numbers, strict=True)
        matrices = {k: A.dtype.type(number) * matrix for (k, matrix), number in pairs}
    return tuple(map(matrices.get, range(A.ndim)))


def _as_matrix(factor: ModeFactor, dtype: DType) -> Any:
    if isinstance(factor, Diagonal) and len(factor.matrix) <= DENSE_MODE:
        return np.diag(factor.matrix).astype(dtype)
    return factor.as_matrix(dtype)
