"""Seeded trains, operators and models, which the tests use too."""
