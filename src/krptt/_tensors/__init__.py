"""Trains, operators and lazy expressions. Each node lowers itself to terms."""
