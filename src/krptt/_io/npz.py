"""krptt's own format, and plain archives of cores. The manual's page on files defines them."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from .._base import validate
from .._base.types import Array
from .._tensors.operators.charged import ChargedOperator
from .._tensors.operators.members import operator_from_members, operator_members
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.charged import ChargedTrain
from .._tensors.trains.members import from_members, members_of
from .._tensors.trains.train import TensorTrain
from .layout import MAX_EXPANSION, file_size

# Version 2 is for a train with charges, and version 3 for an operator with charges. Everything else
# is written as version 1, which older releases can read too.
VERSION = 3
KINDS: dict[str, type[TensorTrain] | type[TTOperator]] = {
    "train": TensorTrain,
    "operator": TTOperator,
}
CHARGED, CHARGED_OPERATOR = "charged train", "charged operator"
# What zipfile and NumPy raise on damaged bytes, besides ValueError and TypeError.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    OverflowError,
    SyntaxError,
    tokenize.TokenError,
)


def write(file: BinaryIO, x: TensorTrain | TTOperator) -> None:
    members: dict[str, Any] = {
        "krptt_version": np.int64(1),
        "kind": "train" if isinstance(x, TensorTrain) else "operator",
        "ndim": np.int64(x.ndim),
    }
    if isinstance(x, ChargedTrain):
        members |= members_of(x) | {"krptt_version": np.int64(2), "kind": CHARGED}
    elif isinstance(x, ChargedOperator):
        members |= operator_members(x) | {"krptt_version": np.int64(3), "kind": CHARGED_OPERATOR}
    else:
        members |= {f"core_{k}": core for k, core in enumerate(x.cores)}
    np.savez(file, **members)


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> Array:
    """One array, after checking that the file can really hold what the header claims."""
    try:
        entry = archive.getinfo(f"{name}.npy")
    except KeyError:
        raise ValueError(f"it is corrupt: the array {name!r} is missing") from None
    expansion = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MAX_EXPANSION}.get(
        entry.compress_type
    )
    if expansion is None:
        raise ValueError(f"{name!r} is compressed by a method that NumPy does not use")
    with archive.open(entry) as member:
        old = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
        if dtype.hasobject:
            raise ValueError(f"{name!r} holds pickled objects, which krptt never loads")
        claimed = member.tell() + math.prod(shape) * dtype.itemsize
        if claimed != entry.file_size or claimed > expansion * min(entry.compress_size, limit):
            raise ValueError(f"it is corrupt: {name!r} claims shape {shape}, which it cannot hold")
        member.seek(0)
        array: Array = npy.read_array(member, allow_pickle=False)
        return array


def _integer(archive: zipfile.ZipFile, name: str, limit: int) -> int:
    return validate.integer(_member(archive, name, limit)[()], name)


def _read_archive(archive: zipfile.ZipFile, limit: int) -> TensorTrain | TTOperator:
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if "krptt_version" in names:
        version = _integer(archive, "krptt_version", limit)
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, newer than version {VERSION} of this krptt: "
                "upgrade krptt"
            )
        kind, ndim = str(_member(archive, "kind", limit)), _integer(archive, "ndim", limit)
        if (kind, version) == (CHARGED, 2):
            return from_members(lambda name: _member(archive, name, limit))
        if (kind, version) == (CHARGED_OPERATOR, 3):
            return operator_from_members(lambda name: _member(archive, name, limit))
        if kind not in KINDS:
            raise ValueError(f"it is corrupt: its kind is {kind!r}, not 'train' or 'operator'")
        return KINDS[kind]([_member(archive, f"core_{k}", limit) for k in range(ndim)])
    expected = [f"arr_{k}" for k in range(len(names))]
    if not names or set(names) != set(expected):
        raise ValueError(
            "it comes neither from krptt.save nor from numpy.savez(path, *cores): "
            f"it holds {validate.brief(names)}"
        )
    cores = [_member(archive, name, limit) for name in expected]
    return (TTOperator if any(core.ndim == 4 for core in cores) else TensorTrain)(cores)


def read(file: BinaryIO) -> TensorTrain | TTOperator:
    if file.read(2) != b"PK":
        raise ValueError("it is not an .npz file: those are zip archives")
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_archive(archive, file_size(file))
    except DAMAGE as error:
        raise ValueError(f"it is truncated or corrupt ({error})") from None
