"""A report of the build and the BLAS in use."""

import platform

import numpy as np
import scipy

from ._kernels import blas
from ._kernels.backend import BACKEND
from ._version import __version__


def show_config() -> None:
    """Print the versions, the BLAS back end, its thread count and the kind of build."""
    threads = blas.threads()
    report = {
        "krptt": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "BLAS back end": BACKEND.name,
        "BLAS library": BACKEND.description,
        "BLAS threads": "unknown" if threads is None else threads,
        "bounds checks": "on" if blas.CHECKED else "off",
    }
    for key, value in report.items():
        print(f"{key + ':':15}{value}")
