"""Tune, betatron phase, β and coupling."""
