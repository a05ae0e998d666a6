"""The public names that lie below the solvers, which may use these and no others."""

from ._rounding.front.round import round
from ._rounding.norms.norm import estimate_norm, log_norm, norm
from ._rounding.norms.overlap import vdot
from ._tensors.combinations import linear_combination
from ._tensors.expression import Expression
from ._tensors.kronecker import KroneckerOperator
from ._tensors.operator import Operator
from ._tensors.train import TensorTrain
from ._tensors.tt_operator import TTOperator

__all__ = [
    "Expression",
    "KroneckerOperator",
    "Operator",
    "TTOperator",
    "TensorTrain",
    "estimate_norm",
    "linear_combination",
    "log_norm",
    "norm",
    "round",
    "vdot",
]
