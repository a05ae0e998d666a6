"""Checks of user input. Each error names the argument and the cause."""

from __future__ import annotations

import itertools
import math
import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .types import Array, DType, Seed

BLAS_MAX = 2**31 - 1
BLAS_DTYPES = frozenset(map(np.dtype, "fdFD"))
# An iterator that gives more modes, terms or times than this is taken to be endless.
MOST_ITEMS = 1 << 24
# The error of an eigenvalue goes with the square of its residual, so this gives about ten digits.
DEFAULT_RTOL = 1e-5


def working_dtype(dtype: DType, name: str) -> DType:
    """The BLAS dtype that holds values of `dtype`."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind not in "fc":
        raise TypeError(f"{name} must be numeric, got dtype {dtype}")
    if dtype.itemsize > (8 if dtype.kind == "f" else 16):
        raise TypeError(f"{name} has dtype {dtype}; convert it to float64 or complex128")
    return np.promote_types(dtype, np.float32)


def requested_dtype(dtype: Any) -> DType:
    try:
        result: DType = np.dtype(dtype)
    except TypeError:
        raise TypeError(f"dtype must be a NumPy dtype, got {dtype!r}") from None
    if result.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, got {result}")
    return result.newbyteorder("=")


def is_scalar(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, numbers.Complex)


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def refuse_sparse(value: Any, name: str) -> None:
    if is_sparse(value):
        raise TypeError(
            f"{name} is a sparse matrix. TTOperator.from_dense compresses one, and "
            "KroneckerOperator takes it as a factor; for anything else call its toarray() first"
        )


def numeric_array(value: Any, name: str) -> tuple[Array, DType]:
    """`value` as an array, not yet converted, and the dtype to convert it to."""
    if type(value) is np.ndarray and value.dtype in BLAS_DTYPES:
        return value, value.dtype
    refuse_sparse(value, name)
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    return array, working_dtype(array.dtype, name)


def sequence(value: Any, name: str, of: str, most: int = MOST_ITEMS) -> list[Any]:
    """An iterator may be endless, so it is followed only as far as `most` items."""
    if isinstance(value, str | bytes | Mapping | set) or not np.iterable(value):
        raise TypeError(f"{name} must be a sequence of {of}, got {type(value).__name__}")
    if hasattr(value, "__len__"):
        return list(value)
    if len(items := list(itertools.islice(value, most + 1))) > most:
        raise ValueError(f"{name} must be a sequence of at most {most} {of}, but it goes on")
    return items


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _open_end(which: str, rank: int, modes: int) -> str:
    sizes = ", ".join([str(rank), "1"][:modes])
    core = f"np.eye({rank}).reshape(" + (
        f"1, {sizes}, {rank})" if which == "first" else f"{rank}, {sizes}, 1)"
    )
    return f"the {which} rank must be 1. To make that bond a mode, add {core} as the {which} core"


def chain(cores: Any, modes: int, *, allow_empty_modes: bool = False) -> tuple[Array, ...]:
    """Read-only C-contiguous cores of one dtype, each with `modes` axes between two ranks."""
    refuse_sparse(cores, "cores")
    items = sequence(cores, "cores", "arrays")
    if not items:
        raise ValueError("cores is empty: at least one core is needed")
    arrays, dtypes, last, rank = [], set(), len(items) - 1, 1
    for k, item in enumerate(items):
        core, dtype = numeric_array(item, f"cores[{k}]")
        given = core.shape
        if core.ndim == modes and last == 0:
            core = core[None, ..., None]
        elif core.ndim == modes + 1 and k == 0 and (last or given[-1] == 1):
            core = core[None]
        elif core.ndim == modes + 1 and k == last:
            core = core[..., None]
        if core.ndim != modes + 2:
            layout = "(r, n, r')" if modes == 1 else "(r, out, in, r')"
            raise ValueError(f"cores[{k}] must have shape {layout}, got shape {given}")
        if 0 in (core.shape[0], core.shape[-1]):
            raise ValueError(f"cores[{k}] has a rank of zero: shape {given}")
        if core.size == 0 and not allow_empty_modes:
            raise ValueError(f"cores[{k}] has a mode of size zero: shape {given}")
        if core.shape[0] != rank:
            expected = f"cores[{k - 1}] has right rank {rank}"
            expected = expected if k else _open_end("first", core.shape[0], modes)
            raise ValueError(f"cores[{k}] has left rank {core.shape[0]}, but {expected}")
        rank = core.shape[-1]
        if core.size // min(core.shape[0], rank) > BLAS_MAX:
            raise ValueError(
                f"cores[{k}] of shape {given} is too large for 32-bit BLAS: "
                f"rank times mode size must be at most {BLAS_MAX}"
            )
        arrays.append(core)
        dtypes.add(dtype)
    if rank != 1:
        raise ValueError(
            f"cores[{last}] has right rank {rank}, but {_open_end('last', rank, modes)}"
        )
    dtype = np.result_type(*dtypes)
    converted = (np.ascontiguousarray(core, dtype) for core in arrays)
    return tuple(read_only(core if core.flags.aligned else core.copy()) for core in converted)


def integer(value: Any, name: str, minimum: int | None = 1) -> int:
    if type(value) is int and (minimum is None or value >= minimum):
        return value
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    return result


def shape(value: Any, name: str = "shape") -> tuple[int, ...]:
    sizes = sequence(value, name, "mode sizes") if np.iterable(value) else [value]
    if not sizes:
        raise ValueError(f"{name} is empty: at least one mode is needed")
    return tuple(integer(size, f"{name}[{k}]") for k, size in enumerate(sizes))


def new_shape(value: Any, old: Sequence[int]) -> tuple[int, ...]:
    """A shape with as many entries as `old`, in which one −1 stands for what is left."""
    sizes, total = (
        sequence(value, "shape", "mode sizes") if np.iterable(value) else [value],
        math.prod(old),
    )
    free = [k for k, size in enumerate(sizes) if isinstance(size, int | np.integer) and size == -1]
    if free:
        sizes[free[0]] = 1
        sizes[free[0]] = max(1, total // math.prod(shape(sizes)))
    if math.prod(result := shape(sizes)) != total:
        raise ValueError(f"shape {brief(result)} does not hold the entries of shape {brief(old)}")
    return result


def rank_cap(value: Any, name: str) -> int:
    """A whole number of any type, or infinity for no limit."""
    if type(value) is not int and is_scalar(value) and not isinstance(value, numbers.Integral):
        number = np.asarray(value).item()
        if number == math.inf:
            return BLAS_MAX
        if isinstance(number, numbers.Real) and not isinstance(number, bool) and number % 1 == 0:
            value = math.floor(number)
    return min(integer(value, name), BLAS_MAX)


def bond_ranks(
    value: Any, ndim: int, name: str, one: Callable[[Any, str], int] = integer
) -> list[int]:
    """The ndim + 1 ranks meant by one number, by one per inner bond, or by all of them."""
    if not np.iterable(value):
        return [1, *[one(value, name)] * (ndim - 1), 1]
    items = sequence(value, name, "integers", ndim + 1)
    if len(items) not in (ndim - 1, ndim + 1):
        raise ValueError(
            f"{name} must be one number, one per inner bond ({ndim - 1}) or one per bond "
            f"({ndim + 1}), got {len(items)}"
        )
    ranks = [one(rank, f"{name}[{k}]") for k, rank in enumerate(items)]
    return [1, *(ranks[1:-1] if len(ranks) > ndim else ranks), 1]


def rank_caps(max_rank: Any, ndim: int) -> list[int]:
    if max_rank is None:
        return [1, *[BLAS_MAX] * (ndim - 1), 1]
    return bond_ranks(max_rank, ndim, "max_rank", rank_cap)


def tolerance(value: Any, name: str) -> float:
    if type(value) is float and value >= 0:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    result = float(value)
    if math.isnan(result) or result < 0:
        raise ValueError(f"{name} must be zero or positive, got {value}")
    return result


def goal(rtol: Any, atol: Any, caps: list[int]) -> tuple[float, float, bool]:
    """The tolerances of a solver whose `rtol` may be None, and whether a cap is all it was given.

    The default serves where nothing is given. With a cap alone it is the most that is aimed for.
    """
    absolute = tolerance(atol, "atol")
    if rtol is not None or absolute:
        return 0.0 if rtol is None else tolerance(rtol, "rtol"), absolute, False
    return DEFAULT_RTOL, 0.0, min(caps[1:-1], default=BLAS_MAX) < BLAS_MAX


def cutoff(value: Any, rtol: Any, atol: Any) -> float:
    """The part of the squared norm that each cut may discard. It excludes the other two."""
    if rtol is not None or tolerance(atol, "atol"):
        other = "atol" if rtol is None else "rtol"
        raise ValueError(
            f"cutoff limits each cut and {other} the whole error: give only one of them"
        )
    return min(tolerance(value, "cutoff"), 1.0)


def finite_vector(value: Any, name: str) -> Array:
    """A copy, in a BLAS dtype."""
    array, dtype = numeric_array(value, name)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a non-empty vector, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array.astype(dtype)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"rng must be None, a non-negative integer or a numpy.random.Generator, got {rng!r}"
        ) from None


def check_shapes(first: Sequence[int | None], second: Sequence[int | None], action: str) -> None:
    """Raise unless the shapes match. None matches any size."""
    if first == second:
        return
    shapes = f"cannot {action} shapes {brief(first)} and {brief(second)}"
    if len(first) != len(second):
        raise ValueError(f"{shapes}: {len(first)} modes against {len(second)}")
    for k, (n, m) in enumerate(zip(first, second, strict=True)):
        if n and m and n != m:
            raise ValueError(f"{shapes}: mode {k} has sizes {n} and {m}")


def require_sizes(sizes: Sequence[int | None], name: str) -> None:
    if None in sizes:
        raise ValueError(
            f"{name} is the identity on mode {sizes.index(None)} in every term, so "
            "that mode has no size: pass shape=, or give numpy.eye(n) there in one term"
        )


def require_local(x: Any, action: str) -> None:
    """For a train or an expression."""
    if x._team.is_distributed:
        raise NotImplementedError(
            f"{action} is not supported on distributed trains: gather() the train first"
        )


def not_a_train(value: object, name: str) -> TypeError:
    hint = ""
    if isinstance(value, list | tuple):
        hint = "; wrap a list of cores in krptt.TensorTrain"
    elif isinstance(value, np.ndarray):
        hint = "; convert an array with krptt.TensorTrain.from_dense"
    return TypeError(
        f"{name} must be a TensorTrain or an expression of trains, got {type(value).__name__}{hint}"
    )


def not_an_operator(A: object, advice: str = "") -> TypeError:
    return TypeError(
        f"A must be a TTOperator or a KroneckerOperator, got {type(A).__name__}{advice}"
    )


def mode(value: Any, ndim: int, name: str) -> int:
    """One mode, counted from the start."""
    index = integer(value, name, -ndim)
    if index >= ndim:
        raise ValueError(f"{name} must be less than the {ndim} modes, got {index}")
    return index % ndim


def axes(axis: Any, ndim: int, name: str = "axis") -> list[int]:
    """Distinct modes, counted from the start; all for None."""
    if axis is None:
        return list(range(ndim))
    if type(axis) is not tuple:
        axis = sequence(axis, name, "integers", ndim) if np.iterable(axis) else [axis]
    found = [integer(item, name, -ndim) for item in axis]
    if found and max(found) >= ndim:
        raise ValueError(f"{name} must be less than the {ndim} modes, got {max(found)}")
    if len(set(modes := [item % ndim for item in found])) < len(found):
        raise ValueError(f"{name} names a mode twice: {brief(found)}")
    return modes


def multi_indices(value: Any, sizes: Sequence[int], name: str = "indices") -> Array:
    """An (m, d) array of indices with negative ones counted from the end."""
    indices = numeric_array(value, name)[0]
    if indices.ndim != 2 or indices.shape[1] != len(sizes):
        raise ValueError(f"{name} must have shape (m, {len(sizes)}), got {indices.shape}")
    if indices.dtype.kind not in "iu" and indices.size:
        raise TypeError(f"{name} must be integers, got dtype {indices.dtype}")
    bounds = np.array(sizes)
    outside = np.argwhere((indices >= bounds) | (indices < -bounds))
    if len(outside):
        row, k = outside[0]
        raise IndexError(
            f"index {indices[row, k]} in {name} is out of range for mode {k} of size {sizes[k]}"
        )
    result: Array = indices.astype(np.intp) % bounds
    return result


def brief(values: Iterable[object]) -> str:
    """A tuple's text, with the middle of a long one left out."""
    items = tuple(values)
    if len(items) <= 10:
        return str(items)
    return f"({', '.join(map(str, items[:4]))}, ..., {', '.join(map(str, items[-3:]))})"


def brief_ranks(ranks: Sequence[int]) -> str:
    """As `brief`, with the largest rank if that may be among those left out."""
    text = brief(ranks)
    return f"{text} up to {max(ranks)}" if "..." in text else text
