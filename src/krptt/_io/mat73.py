"""MATLAB files of version 7.3, which are HDF5."""

from __future__ import annotations

import re
from typing import Any, BinaryIO

import numpy as np

from .._base.optional import require
from .layout import MAX_EXPANSION, file_size
from .workspace import MAX_DEPTH, Sparse, Unreadable

# What h5py raises on damaged bytes.
DAMAGE = OSError, KeyError, RuntimeError, ValueError, TypeError


class Reader:
    """Gives values as `workspace` describes them."""

    def __init__(self, h5py: Any, archive: Any, limit: int) -> None:
        self.h5py, self.archive, self.limit = h5py, archive, limit
        self.seen: set[Any] = set()

    def member(self, group: Any, name: Any, depth: int) -> Any:
        try:
            # Other kinds of link can lead out of the file.
            if isinstance(name, str) and not isinstance(
                group.get(name, getlink=True), self.h5py.HardLink
            ):
                return None
            return self.plain(group[name], depth)
        except DAMAGE as error:
            return Unreadable(f"it is truncated or corrupt ({error})")

    def plain(self, node: Any, depth: int) -> Any:
        if isinstance(node, self.h5py.Group):
            fields = (
                {name: self.member(node, name, depth + 1) for name in node}
                if self.enters(node, depth)
                else {}
            )
            if "MATLAB_sparse" not in node.attrs:
                return fields
            values, rows, starts = (np.ravel(fields.get(name, ())) for name in ("data", "ir", "jc"))
            return Sparse(values, rows, starts, (int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
        if not isinstance(node, self.h5py.Dataset) or node.is_virtual or node.external:
            return None
        if node.attrs.get("MATLAB_empty") or node.attrs.get("MATLAB_class") in (b"char", "char"):
            return None
        if node.nbytes > MAX_EXPANSION * min(node.id.get_storage_size(), self.limit):
            raise ValueError(f"{node.name} claims shape {node.shape[::-1]}")
        if self.h5py.check_ref_dtype(node.dtype):
            items = node[()].flat if self.enters(node, depth) else ()
            cell = [self.member(self.archive, item, depth + 1) for item in items]
            return cell if node.size == max(node.shape, default=0) else tuple(cell)
        values = np.asarray(node[()]).T  # HDF5 lists MATLAB's axes in reverse
        if values.dtype.names == ("real", "imag"):
            return values["real"] + 1j * values["imag"]
        return values if values.dtype.kind in "biufc" else None

    def enters(self, node: Any, depth: int) -> bool:
        is_new = node.id not in self.seen
        self.seen.add(node.id)
        return is_new and depth < MAX_DEPTH


def variables(file: BinaryIO, wanted: str | None) -> dict[str, Any]:
    """Every variable by name. Only the `wanted` one is decoded, if one is named."""
    h5py = require("h5py", "h5py")
    found = {}
    try:
        with h5py.File(file.name, "r") as archive:
            reader = Reader(h5py, archive, file_size(file))
            for name in archive:
                if name.startswith("#"):  # MATLAB's store for the members of cells
                    continue
                decode = wanted in (None, name) and _may_hold_cores(h5py, archive, name)
                found[name] = reader.member(archive, name, 0) if decode else None
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"it is truncated or corrupt ({error})") from None
    return found


def _may_hold_cores(h5py: Any, archive: Any, name: str) -> bool:
    """Spares reading a large plain array that lies beside the train."""
    if not isinstance(archive.get(name, getlink=True), h5py.HardLink):
        return False
    node = archive[name]
    is_array = isinstance(node, h5py.Dataset) and not h5py.check_ref_dtype(node.dtype)
    return not is_array or re.fullmatch(r"core\d+", name) is not None
