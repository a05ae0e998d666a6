"""Fast tensor-train rounding with a tolerance you can trust."""

from . import gallery, interop, mpi
from ._config import show_config
from ._cross import cross
from ._expression import Expression, linear_combination
from ._io import load, save
from ._kronecker import KroneckerOperator
from ._norms import estimate_norm, log_norm, norm, vdot
from ._operator import TTOperator
from ._rounding.api import RoundInfo, round
from ._rounding.methods import KRP, SVD, OrthRand, PublishedKRP, RandOrth
from ._solve.gmres import SolveInfo, gmres
from ._train import TensorTrain
from ._version import __version__ as __version__
from ._warnings import AccuracyWarning

__all__ = [
    "KRP",
    "SVD",
    "AccuracyWarning",
    "Expression",
    "KroneckerOperator",
    "OrthRand",
    "PublishedKRP",
    "RandOrth",
    "RoundInfo",
    "SolveInfo",
    "TTOperator",
    "TensorTrain",
    "cross",
    "estimate_norm",
    "gallery",
    "gmres",
    "interop",
    "linear_combination",
    "load",
    "log_norm",
    "mpi",
    "norm",
    "round",
    "save",
    "show_config",
    "vdot",
]
