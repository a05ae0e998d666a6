"""The names that pickles hold. New ones hold public names; those of 0.1.0 hold private ones."""

import sys
import types

from ._base.public import NAMES, Public
from ._contraction.scaling import Scaled
from ._kernels.threads.team import SOLO
from ._tensors.expression import Hadamard, Sum
from ._tensors.operator import Product

PUBLIC_MODULES = (
    "krptt",
    "krptt.gallery",
    "krptt.interop",
    "krptt.mpi",
    "krptt.qtt",
    "krptt.sweeps",
)
# Where version 0.1.0 defined its public names. Pickles name these for good.
RELEASED_PUBLIC = {
    "_config": "show_config",
    "_cross": "cross",
    "_expression": "Expression linear_combination",
    "_io": "load save",
    "_kronecker": "KroneckerOperator",
    "_norms": "estimate_norm log_norm norm vdot",
    "_operator": "TTOperator",
    "_rounding.api": "RoundInfo round",
    "_rounding.methods": "KRP OrthRand PublishedKRP RandOrth SVD",
    "_solve.gmres": "SolveInfo gmres",
    "_train": "TensorTrain",
}
# It stored lazy expressions slot by slot, so these classes must go on accepting those slots.
RELEASED_PRIVATE = {"_expression": (Hadamard, Product, Sum), "_scaling": (Scaled,)}


def _provide(module: str, name: str, value: object) -> None:
    path = f"krptt.{module}"
    setattr(sys.modules.setdefault(path, types.ModuleType(path)), name, value)


def keep_names_stable() -> None:
    """Pickle public objects under their public names, and answer to the released private ones."""
    for path in PUBLIC_MODULES:
        for name in sys.modules[path].__all__:
            value = getattr(sys.modules[path], name)
            if isinstance(value, Public):
                NAMES[value] = f"{path}:{name}"
            elif not isinstance(value, types.ModuleType):
                value.__module__ = path
    for module, names in RELEASED_PUBLIC.items():
        for name in names.split():
            _provide(module, name, getattr(sys.modules["krptt"], name))
    for module, kinds in RELEASED_PRIVATE.items():
        for kind in kinds:
            _provide(module, kind.__name__, kind)
    _provide("_kernels.team", "SOLO", SOLO)
