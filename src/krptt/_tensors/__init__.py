"""Trains, operators and lazy expressions, and the walks that lower them."""
