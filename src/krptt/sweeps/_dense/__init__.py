"""The `Backend` for dense cores."""

from .environments import operator_environments, train_environments
from .expansion import expand
from .growth import grow
from .strings import open_strings
from .tangent import remove_last_basis, tangent_core, window_core
from .window import dense_copy, from_plain_data, plain_data, prepared, put_back, segment, train_of

__all__ = [
    "dense_copy",
    "expand",
    "from_plain_data",
    "grow",
    "open_strings",
    "operator_environments",
    "plain_data",
    "prepared",
    "put_back",
    "remove_last_basis",
    "segment",
    "tangent_core",
    "train_environments",
    "train_of",
    "window_core",
]
