"""Trains in MATLAB variables."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from .._base.types import Array
from .._base.validate import BLAS_MAX
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.train import TensorTrain
from . import mat5, mat73
from .layout import unpack
from .workspace import Sparse, Unreadable, members, walk

# The version and the byte-order mark that end the header.
VERSION_5, VERSION_73 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
# How the files start that Octave writes unless told otherwise.
OCTAVE = {b"# ": "text", b"\x89HDF": "HDF5", b"Octave-1-": "binary", b"\x1f\x8b": "zipped"}


def write(file: BinaryIO, cores: Sequence[Array]) -> None:
    import scipy.io

    if sum(core.nbytes + 128 for core in cores) > BLAS_MAX - 2**20:  # its size has 32 bits
        raise ValueError("x is larger than the 2 GB that a .mat variable holds; save it as .npz")
    cell = np.empty((len(cores), 1), object)
    for k, core in enumerate(cores):
        cell[k, 0] = core
    scipy.io.savemat(cast(Any, file), {"cores": cell})


def _numbers(value: Any, field: str) -> Array:
    if isinstance(value, Unreadable):
        raise ValueError(f"{field} is unreadable: {value.cause}")
    if isinstance(value, Sparse):
        return value.to_dense()
    if not isinstance(value, np.ndarray):
        raise ValueError(f"{field} is not a numeric array")
    return value


def _counts(fields: dict[str, Any], field: str) -> list[int]:
    """As Python integers: MATLAB stores small counts in types that overflow when multiplied."""
    values = _numbers(fields[field], f"the field {field}").ravel()
    if values.dtype.kind == "c" or not np.isfinite(values).all() or (values % 1).any():
        raise ValueError(f"the field {field} does not hold whole numbers")
    return [int(value) for value in values]


def _tt_tensor(fields: Any) -> list[Array]:
    if not _has(fields, "core", "r", "n"):
        raise ValueError("it is not a tt_tensor with the fields core, r and n")
    values = _numbers(fields["core"], "the field core").ravel(order="F")
    return unpack(values, _counts(fields, "r"), _counts(fields, "n"))


def _tt_matrix(fields: dict[str, Any]) -> TTOperator:
    cores, rows, columns = _tt_tensor(fields["tt"]), _counts(fields, "n"), _counts(fields, "m")
    sizes = [n * m if n > 0 else 0 for n, m in zip(rows, columns, strict=False)]
    if len(rows) != len(columns) or sizes != [core.shape[1] for core in cores]:
        raise ValueError("the fields n and m do not match the mode sizes of the field tt")
    return TTOperator(
        core.reshape((len(core), n, m, -1), order="F")
        for core, n, m in zip(cores, rows, columns, strict=True)
    )


def _from_cores(values: list[Any]) -> TensorTrain | TTOperator:
    """MATLAB drops trailing axes of size 1, so only the ranks tell a train from an operator."""
    cores = [_numbers(value, f"core {k + 1}") for k, value in enumerate(values)]

    def padded(ndim: int) -> list[Array]:
        return [core.reshape(core.shape + (1,) * (ndim - core.ndim)) for core in cores]

    if any(core.ndim > 3 for core in cores):
        return TTOperator(padded(4))
    if len(cores) > 1 and cores[0].ndim == 2 and len(cores[0]) > 1:  # a first core stored as (n, r)
        if all(a.shape[-1] == b.shape[1] for a, b in itertools.pairwise(cores)):
            raise ValueError(
                "the cores fit the old layout (n, r, r') of core(tt); save core2cell(tt) instead"
            )
        cores[0] = cores[0][None]
    try:
        return TensorTrain(padded(3))
    except ValueError:
        with contextlib.suppress(ValueError):
            return TTOperator(padded(4))
        raise


def _numbered(fields: dict[str, Any]) -> dict[int, Any]:
    matches = (re.fullmatch(r"core(\d+)", field) for field in fields)
    return {int(match[1]): fields[match[0]] for match in matches if match}


def _has(value: Any, *fields: str) -> bool:
    return isinstance(value, dict) and all(field in value for field in fields)


def _is_struct_of_train(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return _has(value, "core", "r", "n") or _has(value, "tt", "n", "m") or bool(_numbered(value))


def _convert(value: Any) -> TensorTrain | TTOperator:
    if isinstance(value, Unreadable):
        raise ValueError(value.cause)
    if isinstance(value, list):
        return _from_cores(value)
    if _has(value, "core", "r", "n"):
        return TensorTrain(_tt_tensor(value))
    if _has(value, "tt", "n", "m"):
        return _tt_matrix(value)
    if not _is_struct_of_train(value):
        raise ValueError("it is no tt_tensor, tt_matrix, cell array or struct of cores")
    cores = _numbered(value)
    first = 0 if 0 in cores else 1
    for k in range(first, first + len(cores)):
        if k not in cores:
            raise ValueError(f"the field core{k} is missing")
    return _from_cores([cores[k] for k in sorted(cores)])


class Candidate(NamedTuple):
    path: str
    is_certain: bool  # a list of numbers, vectors or matrices may be anything else too
    result: TensorTrain | TTOperator | str  # or why it is none


def _candidates(path: str, value: Any) -> Iterator[Candidate]:
    """The outermost values that have the form of a train."""
    is_toolbox = _has(value, "core", "r", "n") or _has(value, "tt", "n", "m")
    parts = list(_numbered(value).values()) if isinstance(value, dict) else value
    has_cores = isinstance(parts, list) and any(isinstance(p, np.ndarray | Sparse) for p in parts)
    if is_toolbox or has_cores:
        is_certain = is_toolbox or any(getattr(part, "ndim", 0) > 2 for part in parts)
        try:
            yield Candidate(path, is_certain, _convert(value))
        except (ValueError, TypeError) as error:
            yield Candidate(path, is_certain, str(error))
    if not is_toolbox:
        for member in members(path, value):
            yield from _candidates(*member)


def _result(found: Candidate) -> TensorTrain | TTOperator:
    if isinstance(found.result, str):
        raise ValueError(
            f"in the variable {found.path!r}, {found.result}" if found.path else found.result
        )
    return found.result


def _choose(variables: dict[str, Any]) -> TensorTrain | TTOperator:
    """The one train. What is certainly meant as one comes first, even if it is faulty."""
    found = [candidate for item in variables.items() for candidate in _candidates(*item)]
    damage = [
        v.cause for item in variables.items() for _, v in walk(*item) if isinstance(v, Unreadable)
    ]
    if "" not in variables and not any(candidate.is_certain for candidate in found):
        found += _candidates("", {f"core{k}": core for k, core in _numbered(variables).items()})
    certain = [candidate for candidate in found if candidate.is_certain]
    if not certain and damage:
        raise ValueError(damage[0])
    trains = [candidate for candidate in certain or found if not isinstance(candidate.result, str)]
    scalars = [c.path for c in trains if not c.is_certain and _holds_only_numbers(c)]
    trains = [candidate for candidate in trains if candidate.path not in scalars]
    if len(trains) > 1:
        raise ValueError(
            f"it holds several candidates, {[c.path for c in trains]}: pick one with name="
        )
    faulty = [candidate for candidate in certain or found if isinstance(candidate.result, str)]
    if trains or faulty:
        return _result((trains or faulty)[0])
    hint = f"; {scalars} may hold one with a single entry: pick it with name=" if scalars else ""
    raise ValueError(f"none of its variables {list(variables)} is a train or a TT operator{hint}")


def _holds_only_numbers(found: Candidate) -> bool:
    cores = cast(TensorTrain, found.result).cores
    return found.path not in ("", "cores") and all(core.size == 1 for core in cores)


def _named(variables: dict[str, Any], name: str) -> TensorTrain | TTOperator:
    values = {path: value for item in variables.items() for path, value in walk(*item)}
    if name not in values:
        if isinstance(values.get(""), Unreadable):
            raise ValueError(values[""].cause)
        known = [path for path in values if "{" not in path and "(" not in path]
        raise ValueError(f"it has no variable {name!r}, only {known[:30]}")
    try:
        return _convert(values[name])
    except ValueError as error:
        inside = [c for c in _candidates(name, values[name]) if c.path != name and c.is_certain]
        if inside:
            return _choose({name: values[name]})
        raise ValueError(f"in the variable {name!r}, {error}") from None


def read(file: BinaryIO, name: str | None) -> TensorTrain | TTOperator:
    header, root = file.read(mat5.HEADER_SIZE), name and re.split(r"[.{(]", name)[0]
    if header[124:] in VERSION_73:
        variables = mat73.variables(file, root)
    elif header[124:] in VERSION_5:
        variables = mat5.variables(header + file.read(), root)
    elif header.startswith(b"MATLAB") and len(header) < mat5.HEADER_SIZE:
        raise ValueError("it is truncated inside the header")
    elif kind := next((kind for start, kind in OCTAVE.items() if header.startswith(start)), None):
        raise ValueError(f"it seems to be in Octave's {kind} format; write it with save -v7")
    else:
        raise ValueError("it is not a MATLAB file of version 5 to 7.3")
    return _choose(variables) if name is None else _named(variables, name)
