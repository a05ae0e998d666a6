"""The names that pickles hold.

New pickles name only public objects. Versions 0.1.0 and 0.4.0 also wrote private names, so those
are kept here for good, whatever has become of their modules.
"""

import sys
import types
from typing import Self

from ._base.public import NAMES, Public
from ._contraction.scaling import Scaled
from ._kernels.threads.team import SOLO
from ._tensors.nodes.expression import Hadamard, Sum
from ._tensors.nodes.operator import Product
from ._tensors.trains.charges import Charges
from .sweeps._blocks.strings import BlockStrings
from .sweeps._dense.strings import DenseStrings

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


# Version 0.4.0 wrote these names. It also named classes of `_contraction`, which must stay there.
MOVED: dict[str, dict[str, type]] = {
    "_tensors.charges": {"Charges": Charges},
    "sweeps._strings": {"Strings": DenseStrings, "BlockStrings": BlockStrings},
}
# It also pickled the caches of projections. Those are read, and then dropped.
CACHES = {
    "sweeps._block_expansion": "BlockSketcher",
    "sweeps._block_projections": "BlockEnvironment OperatorOnBlocks TrainOnBlocks",
    "sweeps._environments": "Environment Environments",
    "sweeps._expansion": "Noise",
    "sweeps._modes": "GraphMode ModeOperator ProductMode SumMode",
}


class Dropped:
    """It stands in for any of those caches, and for the methods that were pickled with them."""

    take = for_sketch = None

    def __new__(cls, *arguments: object) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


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
    for module, moved in MOVED.items():
        for name, value in moved.items():
            _provide(module, name, value)
    for module, names in CACHES.items():
        for name in names.split():
            _provide(module, name, Dropped)
    _provide("_kernels.team", "SOLO", SOLO)
