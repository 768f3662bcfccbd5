"""Numba's set-up, and vectors for compiled code."""
