"""Converters to and from other tensor-train libraries.

Each converter imports its library when it is called, and copies the cores. teneva needs none:
its lists go straight into `TensorTrain`, and ``[core.copy() for core in x.cores]`` goes back.
"""

from ._converters import (
    from_quimb,
    from_seemps,
    from_tensorly,
    from_tntorch,
    from_torchtt,
    to_quimb,
    to_seemps,
    to_tensorly,
    to_tntorch,
    to_torchtt,
)
from ._quimb_compress import quimb_compress
from ._tenpy import from_tenpy, to_tenpy

__all__ = [
    "from_quimb",
    "from_seemps",
    "from_tenpy",
    "from_tensorly",
    "from_tntorch",
    "from_torchtt",
    "quimb_compress",
    "to_quimb",
    "to_seemps",
    "to_tenpy",
    "to_tensorly",
    "to_tntorch",
    "to_torchtt",
]
