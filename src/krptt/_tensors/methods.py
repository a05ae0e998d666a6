"""What the methods of nodes call above their own layer. They reach it through `nodes/late.py`."""

from .forming.applying import applied
from .forming.arrays import times_array, times_vectors
from .forming.charging import operator_charges, operator_with_charges
from .forming.entries import dense_matrix, identity_like, lazy_diagonal
from .lowering.blocks import charges_of
from .lowering.front import dense_array, entries_at, evaluate
from .lowering.sizes import size_of
from .operators.members import operator_from_members, operator_members
from .operators.tt_operator import TTOperator
from .trains.analysis import sample, singular_values, transposed
from .trains.charged import with_charges
from .trains.charges import Charges
from .trains.indexing import broadcast, item, summed
from .trains.joining import concatenate
from .trains.like import ones_like
from .trains.members import from_members, members_of
from .trains.rewrites import without_charges
from .trains.train import TensorTrain

__all__ = [
    "Charges",
    "TTOperator",
    "TensorTrain",
    "applied",
    "broadcast",
    "charges_of",
    "concatenate",
    "dense_array",
    "dense_matrix",
    "entries_at",
    "evaluate",
    "from_members",
    "identity_like",
    "item",
    "lazy_diagonal",
    "members_of",
    "ones_like",
    "operator_charges",
    "operator_from_members",
    "operator_members",
    "operator_with_charges",
    "sample",
    "singular_values",
    "size_of",
    "summed",
    "times_array",
    "times_vectors",
    "transposed",
    "with_charges",
    "without_charges",
]
