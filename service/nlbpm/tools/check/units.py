"""Values in a ring file that are possible, but far likelier to be in another unit."""

import math
from collections.abc import Iterator

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import some
from nlbpm.maps.response import own_factors
from nlbpm.tools.check.findings import Finding

_SMALLEST_OFFSETS = 0.003  # mm; no ring's largest is less
_LARGEST_MISALIGNMENT = 0.1  # rad, from a multiple of 45°
_WIDEST_SPACING = 500  # m, between neighbouring BPMs
_FACTOR_SLIP = 5  # times the map's own kx or ky
_FEWEST_BPMS = 4  # that can show a pattern


def unit_findings(ring: Ring) -> list[Finding]:
    texts = [*_offsets(ring), *_rolls(ring), *_factors(ring), *_tunes(ring), *_phases(ring)]
    return [Finding("warning", text) for text in texts] + [Finding("note", text) for text in _places(ring)]


def _offsets(ring: Ring) -> Iterator[str]:
    sizes = np.abs([bpm.offset for bpm in ring.bpms])
    if 0 < sizes.max() < _SMALLEST_OFFSETS:
        yield f"the largest offset is {sizes.max():g} mm; offsets are in mm, and these seem to be in metres"


def _rolls(ring: Ring) -> Iterator[str]:
    odd = [bpm for bpm in ring.bpms if abs(math.remainder(bpm.roll, math.pi / 4)) > _LARGEST_MISALIGNMENT]
    # A BPM may be mounted at a round angle such as 30°, which a slip of unit hardly gives.
    odd = [bpm for bpm in odd if abs(math.remainder(math.degrees(bpm.roll), 5)) > 0.05]
    if odd:
        yield (
            f"roll is in rad, so {odd[0].name} is turned by {math.degrees(odd[0].roll):.1f}°; "
            f"is it in degrees or mrad at {some([bpm.name for bpm in odd])}?"
        )


def _factors(ring: Ring) -> Iterator[str]:
    for name, response in {bpm.geometry: bpm.map for bpm in ring.bpms}.items():
        own = own_factors(response.linear, response.grid, response.tables)
        for key, given, expected in zip(("kx", "ky"), (response.kx, response.ky), own, strict=True):
            if not 1 / _FACTOR_SLIP < given / expected < _FACTOR_SLIP:
                yield f"{key} of {name} is {given:g}, but its map's own is {expected:.4g} mm; is it in mm?"


def _places(ring: Ring) -> Iterator[str]:
    steps = np.diff([bpm.s for bpm in ring.bpms])
    if len(steps) and (spacing := np.median(np.abs(steps))) > _WIDEST_SPACING:
        yield f"s is in metres, so the BPMs are {spacing:,.0f} m apart; is it in mm or cm?"


def _tunes(ring: Ring) -> Iterator[str]:
    if not (optics := ring.optics):
        return
    model_tunes = ring.model.tunes if ring.model else (math.nan, math.nan)
    for plane, tune, modelled in zip("xy", (optics.tune_x, optics.tune_y), model_tunes, strict=True):
        if tune >= 1 and abs(tune - modelled) > 1:
            yield f"tune_{plane} is {tune:g}, but the model's is {modelled:.4f}; is it a frequency?"
        elif tune >= 1 and 2 * tune % 1 == 0:
            yield f"tune_{plane} is {tune:g}, where no beam is stable; is it a frequency, or is its fraction missing?"
        elif math.isnan(modelled) and tune > max(100, len(ring.bpms)):
            yield f"tune_{plane} is {tune:g}, more than an oscillation for each BPM; is it a frequency in kHz?"


def _phases(ring: Ring) -> Iterator[str]:
    """A table's own tunes have vouched for its phases. Others are held against the ring file's tunes, or β and s."""
    if not (ring.model and ring.optics):
        return
    has_places = ring.file.bpms[0].s is not None
    places = np.array([bpm.s for bpm in ring.bpms])
    for plane, tune in enumerate((ring.optics.tune_x, ring.optics.tune_y)):
        phases, beta = ring.model.phase(plane), ring.model.beta(plane)
        known = np.isfinite(phases + beta)
        if np.isfinite(ring.model.tunes[plane]) or known.sum() < _FEWEST_BPMS:
            continue
        advances = np.diff(phases[known])
        expected = _expected_advances(places[known], beta[known]) if has_places else None
        if slip := _phase_slip(advances, expected, tune):
            unit = "turns" if ring.optics.model else "rad"
            yield (
                f"the model's phase in {'xy'[plane]} advances by {np.median(advances):.3g} rad from BPM to BPM, "
                f"which is {slip}; is it in {unit}, as it must be?"
            )


def _expected_advances(places: Floats, beta: Floats) -> Floats:
    return np.asarray(np.diff(places) / np.sqrt(beta[1:] * beta[:-1]))


def _phase_slip(advances: Floats, expected: Floats | None, tune: float) -> str | None:
    turns = advances[advances > 0].sum() / (2 * np.pi)
    if tune >= 1 and turns > 2 * tune:
        return f"too much for a tune of {tune:g}"
    if np.median(advances) > (4 * np.pi if expected is None else max(np.pi, 5 * np.median(expected))):
        return "too much"
    if expected is not None:
        # Between BPMs that are far apart β comes and goes, and says little of the advance.
        return (
            "too little for its β and s" if np.median(advances) < 0.3 * min(np.median(expected), 2) else None
        )
    is_one_tune = tune >= 1 and 0.7 * tune < 2 * np.pi * turns <= tune
    return f"too little for a tune of {tune:g}" if is_one_tune else None
