"""The ways in which a BPM may differ from its map and still be mirrored, and what they do to its signals.

A deformation does two things. It moves the beam that belongs to given ratios along the diagonals, which signals alone
cannot show. And it changes the skew that goes with those ratios, which they do show, and which would otherwise be
taken for gains. Each is tabulated here as that change of skew, against the map's x and y.

There are four: the buttons' width and angle on the disc, which cover all chambers with strips, and a lopsided and a
peaked spread of charge across a button. One unit of each is how far a real BPM may be expected to be from its map.
"""

from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy.ndimage import binary_dilation

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.gains.disc import Disc, nearest_disc
from nlbpm.compiled.vectors import aligned
from nlbpm.maps.response import ResponseMap
from nlbpm.maps.tabulate import spline_coefficients

DEFORMATIONS = 4
# The signals are nearly linear in the square of the width, so that is the first.
_WIDTH_SQUARED = 0.35  # relative
_LEAST_WIDTH_SQUARED = 0.01  # of the half-width, in rad²: a wide beam or a gap adds as much to narrow buttons
_ANGLE = 0.07  # rad
# The other two share a button's charge unevenly among its fifths, keeping its centre and its rms width. A round
# button in a flat chamber has about one unit of each beside a strip, and so has a beam of 2 mm in CESR's arc.
_LOPSIDED = 0.07 * np.array([-1, 2, 0, -2, 1])
_PEAKED = 0.07 * np.array([1, -4, 6, -4, 1])
_SAMPLES_OF_MAP = 100


@dataclass(frozen=True, eq=False)
class Deformations:
    coefficients: Floats  # of a spline on the map's grid, with a deformation where the map has a button
    width_unit: float  # what one unit of the first adds to the square of the width, as a fraction
    angle_unit: float  # how far one unit of the second moves a button toward the vertical, in its widths


_TABULATED: WeakKeyDictionary[ResponseMap, Deformations] = WeakKeyDictionary()


def deformations_of(bpm: ResponseMap) -> Deformations:
    if bpm not in _TABULATED:
        _TABULATED[bpm] = _tabulate(bpm)
    return _TABULATED[bpm]


def _tabulate(bpm: ResponseMap) -> Deformations:
    trusted = bpm.trusted(*bpm.grid.nodes(bpm.potentials.shape))
    disc = nearest_disc(_from_the_middle(bpm.potentials[trusted]), bpm.mirror_symmetric)
    half_width = float(disc.half_widths.mean())
    width_unit = max(_WIDTH_SQUARED, _LEAST_WIDTH_SQUARED / half_width**2)

    wanted = binary_dilation(trusted, iterations=2) & (bpm.potentials > 0).all(axis=-1)
    skews = np.full(bpm.potentials.shape, np.nan)
    with np.errstate(all="ignore"):
        skews[wanted] = _skews(disc, disc.locate(bpm.potentials[wanted]), width_unit)
    return Deformations(aligned(spline_coefficients(skews)), width_unit, _ANGLE / (2 * half_width))


def _from_the_middle(signals: Floats) -> Floats:
    """A few of these (n, 4), from the half in which the four are most alike."""
    unevenness = np.ptp(np.log(signals), axis=-1)
    middle = signals[unevenness <= np.median(unevenness)]
    return np.asarray(middle[:: max(1, len(middle) // _SAMPLES_OF_MAP)])


def _skews(disc: Disc, points: Complexes, width_unit: float) -> Floats:
    """(n, DEFORMATIONS): the change of skew that one unit of each makes at those points."""
    fifths = np.stack([disc.signals(points, *ends) for ends in pairwise(np.linspace(-1, 1, 6))], axis=-1)
    phi = fifths.sum(axis=-1)
    first_edge, last_edge = disc.edge_signals(points, -1), disc.edge_signals(points, 1)
    changes = [
        width_unit * ((first_edge + last_edge) / 2 - phi) / 2,
        _ANGLE * (last_edge - first_edge) / (2 * disc.half_widths),
        fifths @ _LOPSIDED,
        fifths @ _PEAKED,
    ]
    weights = disc.skew_weights(points)
    return np.stack([np.vecdot(weights, change / phi) for change in changes], axis=-1)
