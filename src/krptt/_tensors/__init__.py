"""Trains, operators and lazy expressions. Each node lowers itself to terms."""

from . import expression as expression  # before its nodes, which it imports last
