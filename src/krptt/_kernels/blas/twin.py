"""A second instance of OpenBLAS, which stays on one thread.

The pool's threads need a serial BLAS, but OpenBLAS has one setting for the whole process. To switch
that around each call would race with threadpoolctl, and slow the BLAS calls of other threads.
"""

import contextlib
import ctypes
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any


class _SymbolInfo(ctypes.Structure):
    _fields_ = (("path", ctypes.c_char_p), ("others", ctypes.c_void_p * 3))


def _file_of(function: Any) -> bytes:
    info = _SymbolInfo()
    if not ctypes.CDLL(None).dladdr(function, ctypes.byref(info)):
        raise OSError("the BLAS is in no file")
    return bytes(info.path)


@contextlib.contextmanager
def _passing_file() -> Iterator[tuple[IO[bytes], str]]:
    """In memory where that can be, since a temporary folder may forbid code."""
    if hasattr(os, "memfd_create"):
        # It stays open: the loader would take a later library of the same path for this one.
        with open(os.memfd_create("krptt-serial-blas"), "wb", closefd=False) as file:
            yield file, f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.NamedTemporaryFile(prefix="krptt-serial-blas") as named:
            yield named, named.name


def serial_twin(library: ctypes.CDLL, prefix: str) -> ctypes.CDLL:
    """Load a copy of the library's file, since the loader takes each file only once."""
    get = library[f"{prefix}openblas_get_num_threads"]
    with open(_file_of(get), "rb") as original, _passing_file() as (file, path):
        shutil.copyfileobj(original, file)
        file.flush()
        twin = ctypes.CDLL(path, mode=ctypes.RTLD_LOCAL)
    put, before = twin[f"{prefix}openblas_set_num_threads"], get()
    put(1)
    if get() != before:  # the first instance is global, and has taken over the twin's symbols
        put(before)
        raise OSError("the two instances share their setting")
    with contextlib.suppress(AttributeError):
        twin["blas_thread_shutdown_"]()  # those that it started when it was loaded
    return twin
