"""Find the BLAS and LAPACK routines that fill the kernels' table."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.limits import cpu_quota
from .. import native
from .twin import serial_twin

OPENBLAS_WITH_OPENMP = 2


class ThreadControl(NamedTuple):
    """As for `native.bind_threads`."""

    get: int = 0
    put_local: int = 0
    serialise: Callable[[], bool] | None = None


class Backend(NamedTuple):
    name: str
    description: str
    addresses: dict[str, int]
    control: ThreadControl


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _routines(library: ctypes.CDLL, prefix: str) -> dict[str, int]:
    return {routine: _address(library[f"{prefix}{routine}_"]) for routine in native.ROUTINES}


def _bind_twin(library: ctypes.CDLL, prefix: str) -> bool:
    try:
        native.bind_blas(_routines(serial_twin(library, prefix), prefix))
    except (OSError, AttributeError):
        return False
    return True


def _inspect(library: ctypes.CDLL) -> tuple[str, ThreadControl]:
    """The library's description and its control of threads, as far as it tells."""
    for prefix in ("scipy_", ""):
        with contextlib.suppress(AttributeError):
            config = library[f"{prefix}openblas_get_config"]
            config.restype = ctypes.c_char_p
            control = ThreadControl(_address(library[f"{prefix}openblas_get_num_threads"]))
            # With OpenMP, each thread of ours would start a team of its own.
            if (
                os.name == "posix"
                and library[f"{prefix}openblas_get_parallel"]() != OPENBLAS_WITH_OPENMP
            ):
                control = control._replace(serialise=functools.partial(_bind_twin, library, prefix))
            return config().decode(), control
    with contextlib.suppress(AttributeError):
        text = ctypes.create_string_buffer(256)
        library.MKL_Get_Version_String(text, len(text) - 1)
        get, put = map(_address, (library.MKL_Get_Max_Threads, library.MKL_Set_Num_Threads_Local))
        return text.value.decode().strip(), ThreadControl(get, put)
    return "of an unknown vendor", ThreadControl()


def _has_wide_integers(backend: Backend) -> bool:
    """Factor an empty matrix, and see how many bytes of the status are written.

    On a little-endian machine, the 64-bit arguments are valid at either width.
    """
    size, step, status = ctypes.c_int64(0), ctypes.c_int64(1), ctypes.c_int64(-1)
    values: list[Any] = [ctypes.c_char(b"U"), size, ctypes.c_double(), step, status]
    arguments = map(ctypes.byref, values)
    if sys.byteorder == "little":
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(backend.addresses["dpotrf"])(*arguments)
    return status.value == 0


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
    for routine in native.ROUTINES:
        addresses[routine] = get_pointer(capsules[routine], get_name(capsules[routine]))
    # Linux and macOS find a name in the libraries that a module links to. Windows does not, so
    # there we ask the DLL that SciPy's wheel has brought along.
    bundled = Path(str(blas_module.__file__)).parents[2].glob("scipy.libs/*openblas*.dll")
    description, control = _inspect(ctypes.CDLL(str(next(bundled, blas_module.__file__))))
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
    addresses = _routines(library, "scipy_")
    description, control = _inspect(library)
    return Backend("openblas32", description, addresses, control)


def _from_file(path: str) -> Backend:
    try:
        library = ctypes.CDLL(path, mode=ctypes.RTLD_LOCAL)
        addresses = _routines(library, "")
    except (OSError, AttributeError) as error:
        message = f"KRPTT_BLAS={path} is no shared library with BLAS and LAPACK: {error}"
        raise ImportError(message) from None
    description, control = _inspect(library)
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
if _has_wide_integers(BACKEND):
    raise ImportError(
        f"krptt needs 32-bit BLAS integers, but the BLAS {BACKEND.name!r} has 64. "
        "Install krptt[openblas] and set KRPTT_BLAS=openblas32."
    )
native.bind_blas(BACKEND.addresses)
native.bind_threads(*BACKEND.control)
if quota := cpu_quota():
    native.limit_threads(quota)
