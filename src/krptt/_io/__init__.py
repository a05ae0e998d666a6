"""`save` and `load`: pick the format by suffix, and keep failures from harming files."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from .._tensors.forming.entries import formed
from .._tensors.nodes.expression import Expression
from .._tensors.nodes.operator import Operator
from .._tensors.operators.tt_operator import TTOperator
from .._tensors.trains.train import TensorTrain
from . import matlab, npz, sdv


def _as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, got {type(path).__name__}")
    return Path(path)


def _write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    target = Path(os.path.realpath(path))  # write through a link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {path.parent} does not exist")
    temporary = target.with_name(f".krptt-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], x: Expression | Operator) -> None:
    """Write a train or an operator. If that fails, an existing file stays as it was.

    Parameters
    ----------
    path : str or Path
        ``.npz`` gives krptt's own format. ``.mat`` gives a MATLAB cell array named ``cores``,
        for TT-Toolbox's ``cell2core``; it holds no charges. The suffix may be in any letter case.
    x : TensorTrain, Expression or any operator
        The exact cores of one that has none are formed first.

    Examples
    --------
    >>> import pathlib, tempfile, krptt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     krptt.save(pathlib.Path(folder, "x.npz"), krptt.TensorTrain.ones((2, 3)))
    ...     krptt.load(pathlib.Path(folder, "x.npz")).shape
    (2, 3)
    """
    path = _as_path(path)
    if (suffix := path.suffix.lower()) not in (".npz", ".mat"):
        raise ValueError(f"path must end in .npz or .mat, got {str(path)!r}")
    stored = formed(x, "x", "save")
    if suffix == ".npz":
        _write_atomically(path, lambda file: npz.write(file, stored))
    else:
        _write_atomically(path, lambda file: matlab.write(file, tuple(stored.cores)))


def load(path: str | os.PathLike[str], name: str | None = None) -> TensorTrain | TTOperator:
    """Read a train or a TT operator.

    Parameters
    ----------
    path : str or Path
        The suffix, in any letter case, gives the format. ``.npz``: krptt's own, or that of
        ``numpy.savez(path, *cores)``. ``.mat``: a TT-Toolbox ``tt_tensor`` or ``tt_matrix``, a
        cell array of cores, or a struct with fields ``core1`` to ``coreN``; version 7.3 needs
        h5py. ``.sdv``: the format of ttpy and tt-fort.
    name : str, optional
        The variable of a ``.mat`` file, or a part of one such as ``"result.x"`` or ``"all{2}"``.
        It is needed if the file holds several trains.

    Raises
    ------
    ValueError
        If the file is truncated, corrupt, of another kind, or from a newer krptt.

    Examples
    --------
    >>> import pathlib, tempfile, krptt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "x.npz")
    ...     krptt.save(path, krptt.TensorTrain.ones((2, 3)))
    ...     krptt.load(path)
    TensorTrain(shape=(2, 3), ranks=(1, 1, 1), dtype=float64)
    """
    path = _as_path(path)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".sdv"):
        raise ValueError(f"path must end in .npz, .mat or .sdv, got {str(path)!r}")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a str, got {type(name).__name__}")
    if name is not None and suffix != ".mat":
        raise ValueError(f"name picks a variable of a .mat file, but path is {str(path)!r}")
    with open(path, "rb") as file:
        try:
            if suffix == ".mat":
                return matlab.read(file, name)
            return npz.read(file) if suffix == ".npz" else sdv.read(file)
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot load {path}: {error}") from None
