"""Find the BLAS and LAPACK routines that fill the kernels' table."""

import contextlib
import ctypes
import importlib.util
import os
from pathlib import Path
from typing import Any, NamedTuple

from . import blas


class Backend(NamedTuple):
    name: str
    description: str
    addresses: dict[str, int]
    thread_count: int


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _inspect(library: ctypes.CDLL) -> tuple[str, int]:
    """OpenBLAS's description and the address of its thread count, where `library` has them."""
    for prefix in ("scipy_openblas", "openblas"):
        with contextlib.suppress(AttributeError):
            config = library[f"{prefix}_get_config"]
            config.restype = ctypes.c_char_p
            return config().decode(), _address(library[f"{prefix}_get_num_threads"])
    return "the library that SciPy links to", 0


def _from_scipy() -> Backend:
    blas_module = importlib.import_module("scipy.linalg.cython_blas")
    lapack_module = importlib.import_module("scipy.linalg.cython_lapack")
    capsules = blas_module.__pyx_capi__ | lapack_module.__pyx_capi__
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    addresses = {}
    for routine in blas.ROUTINES:
        signature = get_name(capsules[routine])
        if b" int *" not in signature:
            raise ImportError(
                f"krptt needs 32-bit BLAS integers, but SciPy's {routine} is "
                f"{signature.decode()!r}. Install krptt[openblas] and set KRPTT_BLAS=openblas32."
            )
        addresses[routine] = get_pointer(capsules[routine], signature)
    description, thread_count = _inspect(ctypes.CDLL(blas_module.__file__))
    return Backend("scipy", description, addresses, thread_count)


def _from_openblas32() -> Backend:
    # Importing the wheel would load it globally, in place of SciPy's own BLAS.
    spec = importlib.util.find_spec("scipy_openblas32")
    folders = (spec and spec.submodule_search_locations) or []
    files = [
        path
        for folder in folders
        for path in sorted(Path(folder, "lib").glob("*scipy_openblas*"))
        if path.suffix in (".so", ".dylib", ".dll")
    ]
    if not files:
        raise ImportError(
            "KRPTT_BLAS=openblas32 needs the scipy-openblas32 wheel: install krptt[openblas]"
        )
    library = ctypes.CDLL(str(files[0]), mode=ctypes.RTLD_LOCAL)
    addresses = {routine: _address(library[f"scipy_{routine}_"]) for routine in blas.ROUTINES}
    description, thread_count = _inspect(library)
    return Backend("openblas32", description, addresses, thread_count)


def _load() -> Backend:
    loaders = {"scipy": _from_scipy, "openblas32": _from_openblas32}
    name = os.environ.get("KRPTT_BLAS") or "scipy"
    if name not in loaders:
        raise ImportError(f"KRPTT_BLAS must be 'scipy' or 'openblas32', got {name!r}")
    return loaders[name]()


BACKEND = _load()
blas.bind(BACKEND.addresses, BACKEND.thread_count)
