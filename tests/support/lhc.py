"""Measured LHC motion, and its phases by a method that is not the product's."""

import numpy as np
import turn_by_turn


def lhc_motion(path):
    """(2, BPMs, turns) in mm about each BPM's mean, without the broken BPMs that read over 3 mm of it."""
    bunch = turn_by_turn.read_tbt(path).matrices[0]
    both = bunch.X.index.intersection(bunch.Y.index)
    motion = np.array([bunch.X.loc[both], bunch.Y.loc[both]], dtype=float)
    motion -= motion.mean(axis=-1, keepdims=True)
    motion = motion[:, np.abs(motion).max(axis=(0, 2)) < 3]
    assert motion.shape[1] > 500
    return motion


def plain_phases(positions, tune):
    """A Fourier sum with no window."""
    turns = positions.shape[-1]
    return np.angle(positions @ (np.exp(-2j * np.pi * tune * np.arange(turns))))
