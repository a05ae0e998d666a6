"""Fast tensor-train rounding with a tolerance you can trust."""

from . import _pickles, gallery, interop, mpi, qtt, sweeps
from ._base.report import RoundInfo
from ._base.warnings import AccuracyWarning
from ._config import show_config
from ._cross.cross import cross
from ._cross.entrywise import entrywise
from ._io import load, save
from ._quantum.circuit import apply_gates
from ._quantum.expectation import expect
from ._rounding.front.round import round
from ._rounding.norms.norm import estimate_norm, log_norm, norm
from ._rounding.norms.overlap import log_vdot, vdot
from ._rounding.sweep.options import KRP, SVD, Gram, OrthRand, PublishedKRP, RandOrth
from ._solve.amen.solve_amen import amen
from ._solve.eigen.solve_eigen import eigsh
from ._solve.evolve.journey import EvolveInfo
from ._solve.evolve.solve_evolve import expm_multiply
from ._solve.gmres.solve_gmres import gmres
from ._solve.shared.problem import SolveInfo
from ._tensors.forming.kron import kron
from ._tensors.nodes.expression import Expression
from ._tensors.nodes.operator import Operator
from ._tensors.operators.kronecker import KroneckerOperator
from ._tensors.operators.tt_operator import TTOperator
from ._tensors.trains.combinations import linear_combination
from ._tensors.trains.train import TensorTrain
from ._version import __version__ as __version__

__all__ = [
    "KRP",
    "SVD",
    "AccuracyWarning",
    "EvolveInfo",
    "Expression",
    "Gram",
    "KroneckerOperator",
    "Operator",
    "OrthRand",
    "PublishedKRP",
    "RandOrth",
    "RoundInfo",
    "SolveInfo",
    "TTOperator",
    "TensorTrain",
    "amen",
    "apply_gates",
    "cross",
    "eigsh",
    "entrywise",
    "estimate_norm",
    "expect",
    "expm_multiply",
    "gallery",
    "gmres",
    "interop",
    "kron",
    "linear_combination",
    "load",
    "log_norm",
    "log_vdot",
    "mpi",
    "norm",
    "qtt",
    "round",
    "save",
    "show_config",
    "sweeps",
    "vdot",
]

_pickles.keep_names_stable()
