"""Chambers, the field solver and response maps."""
