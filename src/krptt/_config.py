"""A report of the build and the BLAS in use."""

import platform

import numpy as np
import scipy

from ._kernels import native
from ._kernels.blas.backend import BACKEND
from ._version import __version__


def show_config() -> None:
    """Print the versions, the BLAS, the threads, the kernel in use and the kind of build.

    Examples
    --------
    >>> import krptt
    >>> krptt.show_config()  # doctest: +ELLIPSIS
    krptt: ...
    SIMD kernels: ...
    """
    report = {
        "krptt": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "BLAS back end": BACKEND.name,
        "BLAS library": BACKEND.description,
        "BLAS threads": native.blas_setting() or "unknown",
        "krptt threads": native.thread_count(),
        "SIMD kernels": native.simd_level(),
        "bounds checks": "on" if native.CHECKED else "off",
    }
    for key, value in report.items():
        print(f"{key + ':':15}{value}")
