"""Find the BLAS and LAPACK routines that fill the kernels' table."""

import contextlib
import ctypes
import importlib.util
import os
from pathlib import Path
from typing import Any, NamedTuple

from . import blas, threads

OPENBLAS_WITH_OPENMP = 2


class Backend(NamedTuple):
    name: str
    description: str
    addresses: dict[str, int]
    thread_control: tuple[int, int, int]  # as for `threads.bind`


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _inspect(library: ctypes.CDLL) -> tuple[str, tuple[int, int, int]]:
    """The library's description and its control of threads, as far as it tells."""
    for prefix in ("scipy_openblas", "openblas"):
        with contextlib.suppress(AttributeError):
            config = library[f"{prefix}_get_config"]
            config.restype = ctypes.c_char_p
            get, put = (_address(library[f"{prefix}_{v}_num_threads"]) for v in ("get", "set"))
            if library[f"{prefix}_get_parallel"]() == OPENBLAS_WITH_OPENMP:
                put = 0  # each thread of ours would start a team of its own
            return config().decode(), (get, put, 0)
    with contextlib.suppress(AttributeError):
        text = ctypes.create_string_buffer(256)
        library.MKL_Get_Version_String(text, len(text) - 1)
        get, put = map(_address, (library.MKL_Get_Max_Threads, library.MKL_Set_Num_Threads_Local))
        return text.value.decode().strip(), (get, 0, put)
    return "of an unknown vendor", (0, 0, 0)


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
    description, control = _inspect(ctypes.CDLL(blas_module.__file__))
    return Backend("scipy", description, addresses, control)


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
    description, control = _inspect(library)
    return Backend("openblas32", description, addresses, control)


def _from_file(path: str) -> Backend:
    try:
        library = ctypes.CDLL(path, mode=ctypes.RTLD_LOCAL)
        addresses = {routine: _address(library[f"{routine}_"]) for routine in blas.ROUTINES}
    except (OSError, AttributeError) as error:
        message = f"KRPTT_BLAS={path} is no shared library with BLAS and LAPACK: {error}"
        raise ImportError(message) from None
    description, control = _inspect(library)
    if "USE64BITINT" in description or "ILP64" in os.environ.get("MKL_INTERFACE_LAYER", ""):
        raise ImportError(f"krptt needs 32-bit BLAS integers, but KRPTT_BLAS={path} has 64")
    return Backend(path, description, addresses, control)


def _load() -> Backend:
    loaders = {"scipy": _from_scipy, "openblas32": _from_openblas32}
    name = os.environ.get("KRPTT_BLAS") or "scipy"
    if name in loaders:
        return loaders[name]()
    if os.path.isfile(name):
        return _from_file(os.path.abspath(name))
    raise ImportError(f"KRPTT_BLAS must be 'scipy', 'openblas32' or a library's path, got {name!r}")


BACKEND = _load()
blas.bind(BACKEND.addresses)
threads.bind(*BACKEND.thread_control)
