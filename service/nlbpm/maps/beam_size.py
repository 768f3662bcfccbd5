"""The map that a beam of some size sees: a point beam's, averaged over a Gaussian."""

from dataclasses import replace

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.maps.build import make_map
from nlbpm.maps.response import POINT, Grid, ResponseMap

MOST_LOST = 0.02  # Where more of the beam than this lies beyond the map, the map ends.
_MOST_LOST_AT_CENTRE = 1e-3
_TAILS = 6  # rms sizes
_NARROWEST_SAMPLED = 0.75  # grid steps; a narrower Gaussian's samples do not have its variance


class BeamSizeError(InputError):
    """The map is sound, but cannot be had for that beam."""


def with_beam_size(bpm: ResponseMap, size: tuple[float, float]) -> ResponseMap:
    """`size` is rms in x and y, in mm. Linear mode stays as it is."""
    if size == bpm.beam_size:
        return bpm
    if bpm.beam_size != POINT:
        raise BeamSizeError(
            "the map file is already that of a beam of {:g} × {:g} mm; ".format(*bpm.beam_size)
            + "build it without beam_size, and give that beside `map`"
        )
    if bpm.sum_normalised:
        raise BeamSizeError(
            "beam_size needs a map of the signals themselves, and this one is normalised to their sum"
        )
    spread = np.array(size)
    if (spread > np.ptp(bpm.outline, axis=0) / 4).any():
        raise _too_large(size)
    if bpm.button_outlines:
        # A solved φ is harmonic, so its mean over a round beam is its value at the centre.
        spread = np.sqrt(spread**2 - spread.min() ** 2)
    potentials, lost = _averaged(bpm.grid, bpm.potentials, spread)
    centre = np.hypot(*bpm.grid.nodes(lost.shape)).argmin()
    if lost.flat[centre] > _MOST_LOST_AT_CENTRE:
        raise _too_large(size)
    potentials[lost > MOST_LOST] = np.nan
    averaged = make_map(
        bpm.grid,
        potentials,
        outline=bpm.outline,
        button_outlines=bpm.button_outlines,
        mirror_symmetric=bpm.mirror_symmetric,
        sum_normalised=False,
    )
    return replace(bpm, potentials=averaged.potentials, tables=averaged.tables, beam_size=size)


def _too_large(size: tuple[float, float]) -> BeamSizeError:
    return BeamSizeError(
        f"a centred beam of {size[0]:g} × {size[1]:g} mm reaches beyond the map; beam_size is rms, in mm"
    )


def _averaged(grid: Grid, potentials: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The mean over the part of the beam that is on the map, and the share that is not, at each node."""
    known = np.isfinite(potentials[..., :1])
    sums = np.concatenate([np.nan_to_num(potentials), known], axis=-1)
    sums = _convolved(sums, spread[1] / grid.dy)
    sums = _convolved(sums.swapaxes(0, 1), spread[0] / grid.dx).swapaxes(0, 1)
    on_map = np.where(known, sums[..., 4:], np.nan)
    return sums[..., :4] / on_map, 1 - on_map[..., 0]


def _convolved(values: Floats, sigma: float) -> Floats:
    """With a Gaussian of `sigma` steps along the first axis, and zeros beyond its ends."""
    if sigma < _NARROWEST_SAMPLED:
        half_length = 1
        weights = np.array([sigma**2 / 2, 1 - sigma**2, sigma**2 / 2])
    else:
        half_length = int(np.ceil(_TAILS * sigma))
        weights = np.exp(-0.5 * (np.arange(-half_length, half_length + 1) / sigma) ** 2)
    padded = np.pad(values, ((half_length, half_length), (0, 0), (0, 0)))
    result = np.zeros(values.shape)
    for first, weight in enumerate(weights / weights.sum()):
        result += weight * padded[first : first + len(values)]
    return result
