"""Positions from button signals."""

from nlbpm.beam.position.fit import Fit, FitCode, RingFitter, fit_position, linear_position

__all__ = ["Fit", "FitCode", "RingFitter", "fit_position", "linear_position"]
