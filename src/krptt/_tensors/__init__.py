"""Trains, operators and lazy expressions. Each node lowers itself to terms."""

from . import charged as charged  # TensorTrain.with_charges needs it
