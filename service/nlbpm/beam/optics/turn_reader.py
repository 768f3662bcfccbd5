"""From one shot's records to each BPM's reading of each betatron mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Complexes, Floats, Ints
from nlbpm.beam.optics.button_lines import ButtonLines, button_lines
from nlbpm.beam.optics.kick import from_the_kick
from nlbpm.beam.optics.oscillation import ButtonResponse, Motion, RingResponse, linear_motion, solve_motion
from nlbpm.beam.optics.records import ShotRecords
from nlbpm.beam.optics.ring_motion import WIDEST, Mode, RingMotion
from nlbpm.beam.optics.ring_spectrum import Band, Line
from nlbpm.beam.optics.robust import median
from nlbpm.beam.optics.rotation import Rotation, find_rotation
from nlbpm.beam.optics.tune_search import TuneSearch
from nlbpm.beam.optics.turn_block import TurnBlock, pack_turns
from nlbpm.beam.optics.values import Method, ModeReading, OpticsFault, Spectrum, Tunes
from nlbpm.beam.optics.witness import Testimony, testimonies

_DRIVEN_WIDTHS = 4.0  # how far from a shaker's line its sidebands are followed, if the free tune is not known
_HIDDEN_MODE = 0.01  # the wander, as a share of the coupling, that betrays one
_HIDDEN_OVER_WANDER = 8.0
_UNRESOLVED = 3.0  # widths
_CLEAR_OF_FREE = 3.0  # a driven line's envelope reaches this fraction of the way to the free tune


@dataclass(frozen=True, eq=False)
class ShotReading:
    modes: list[ModeReading]  # of the planes that have a tune
    spectra: list[Spectrum | None]  # of each plane
    fault: Ints  # each BPM's, in a plane that has none


@dataclass(frozen=True, eq=False)
class TurnReader:
    """The arrays have one value a BPM."""

    sigma: Floats
    roll: Floats
    turn_offset: Ints
    bands: Sequence[Band]
    method: Method
    phase_jitter: float
    response: RingResponse

    def read(self, records: ShotRecords, linear: bool, tunes: Tunes) -> ShotReading:
        bands = [self._band(plane, tunes.driven(plane)) for plane in (0, 1)]
        block = from_the_kick(pack_turns(records, self.turn_offset, self.roll))
        search = TuneSearch(block)
        lines = [search.line(plane, bands[plane]) for plane in (0, 1)]
        spectra = [search.spectrum(plane, bands[plane], lines[plane]) for plane in (0, 1)]
        no_tune = np.where(block.counts() > 0, OpticsFault.NO_TUNE.value, OpticsFault.NO_DATA.value)
        if not any(lines):
            return ShotReading([], spectra, no_tune)
        ring, verdicts, sought = _follow_modes(block, search, lines, bands, tunes)
        buttons = button_lines(records, ring, with_noise=linear or self.method == "buttons")
        response = self._unit_response(ring, records)
        readings = []
        for index, mode in enumerate(ring.modes):
            band, motion = bands[mode.plane], ring.motions[index]
            if mode.plane not in sought or not np.isfinite(motion).all():
                continue
            rotation = find_rotation(
                motion, mode.frequency, mode.noise, mode.pieces, block.first_turn, band.driven
            )
            stronger = mode.stronger_line
            is_sideband = math.isfinite(stronger) and not band.holds(band.unfold(stronger))
            if band.driven or (band.holds(band.unfold(rotation.frequency)) and not is_sideband):
                fits = _ButtonFits(buttons, index, mode.plane, response, self.phase_jitter, linear)
                readings.append(
                    self._reading(ring, index, verdicts, rotation, band, fits, spectra[mode.plane])
                )
        return ShotReading(readings, spectra, no_tune)

    def _band(self, plane: int, driven: float | None) -> Band:
        if driven is None or not math.isfinite(driven):
            return self.bands[plane]
        return Band(float(driven % 1), 0.0, driven=True)

    def _unit_response(self, ring: RingMotion, records: ShotRecords) -> ButtonResponse:
        """At the closed orbit, for a q of 1."""
        x, y = ring.block.centre + ring.fit.coefficients[:, :, 0]
        axes = self.response.axes
        own_x, own_y = x * axes[:, 0].T + y * axes[:, 1].T + records.offsets
        return self.response.at(own_x, own_y)

    def _reading(
        self,
        ring: RingMotion,
        index: int,
        verdicts: Sequence[Testimony],
        rotation: Rotation,
        band: Band,
        fits: "_ButtonFits",
        spectrum: Spectrum | None,
    ) -> ModeReading:
        mode, verdict = ring.modes[index], verdicts[index]
        plane, other = mode.plane, 1 - mode.plane
        amplitudes: Complexes = verdict.phasors.T
        own_err, cross_err = verdict.errors[plane], verdict.errors[other]
        if fits.lines.noise is not None:  # The amplitudes are to be the buttons'.
            motion = fits.with_noise(fits.lines.noise)
            amplitudes = motion.amplitudes
            own_err, cross_err = (
                np.hypot(motion.errors[:, plane], verdict.wander[plane]),
                motion.errors[:, other],
            )
        if len(ring.modes) == 2:
            # What is left of this mode in the other's motion mixes that one's phasors into this one's.
            leak = ring.modes[1 - index].mixing_err * np.abs(verdicts[1 - index].phasors)
        else:
            # Coupling that wanders all round the ring is partly a mode that could not be told from this one.
            sizes = np.abs(verdict.phasors)
            hidden = _HIDDEN_OVER_WANDER * median(verdict.wander[other] / sizes[plane])
            leak = np.nan_to_num(hidden) * sizes[::-1]
        own_err, cross_err = np.hypot(own_err, leak[plane]), np.hypot(cross_err, leak[other])
        phase_err = own_err / np.abs(amplitudes[:, plane])

        def on_turn_0(phasors: Complexes) -> Complexes:
            phasors = phasors * rotation.phasor
            return phasors.conj() if band.centre > 0.5 else phasors

        return ModeReading(
            plane=plane,
            tune=band.centre if band.driven else band.unfold(rotation.frequency),
            amplitudes=on_turn_0(amplitudes),
            phase_err=phase_err,
            cross_err=cross_err * abs(rotation.phasor),
            chi2=fits.with_noise(self.sigma).chi2,
            fault=verdict.fault,
            common_err=rotation.phase_err,
            looks_driven=band.driven or rotation.is_steady,
            nonlinear=None if fits.lines.noise is None else on_turn_0(verdict.phasors.T),
            spectrum=spectrum,
        )


def _follow_modes(
    block: TurnBlock, search: TuneSearch, lines: Sequence[Line | None], bands: Sequence[Band], tunes: Tunes
) -> tuple[RingMotion, list[Testimony], set[int]]:
    """The ring's motion, what the BPMs say of each mode in it, and the planes whose modes are those sought."""

    def mode_of(plane: int, line: Line) -> Mode:
        widest = _widest(bands[plane], line.frequency, tunes.free(plane), block.turns)
        return Mode(plane, line.frequency, line.stop, widest)

    modes = [mode_of(plane, line) for plane, line in enumerate(lines) if line]
    sought, other = {mode.plane for mode in modes}, 1 - modes[0].plane
    # A line outside the other plane's window is not served, but it must be kept out of this plane's mode.
    if len(modes) == 1 and (stray := search.line(other)):
        modes.append(Mode(other, stray.frequency, stray.stop))
    ring = RingMotion(block, modes)
    verdicts = testimonies(ring)
    if len(sought) == 2:
        return ring, verdicts, sought

    # In a record too short to part the tunes, the weaker mode passes for coupling, but for one that wanders.
    verdict = verdicts[0]
    wander = verdict.wander[other]
    wanders = (wander > _HIDDEN_MODE * np.abs(verdict.phasors[other])) & (
        wander > 0.9 * verdict.errors[other]
    )
    if 2 * np.count_nonzero(wanders) <= np.count_nonzero(verdict.fault == OpticsFault.NONE):
        return ring, verdicts, sought
    hidden = search.line(other, bands[other], if_weaker=True)
    if hidden is None or abs(hidden.frequency - modes[0].frequency) > _UNRESOLVED / hidden.stop:
        return ring, verdicts, sought
    apart = max(abs(hidden.frequency - modes[0].frequency), 0.5 / hidden.stop)
    if not bands[other].driven:
        hidden = replace(
            hidden, frequency=modes[0].frequency + np.copysign(apart, hidden.frequency - modes[0].frequency)
        )
    first = Mode(modes[0].plane, modes[0].frequency, modes[0].stop, modes[0].widest)
    ring = RingMotion(block, [first, mode_of(other, hidden)])
    return ring, testimonies(ring), {0, 1}


def _widest(band: Band, frequency: float, free_tune: float | None, turns: int) -> float:
    """Free motion beside a driven line has another pattern round the ring, and must stay out of its envelope."""
    if free_tune is not None:
        distance = abs(band.unfold(frequency) - free_tune % 1)
        if distance > _DRIVEN_WIDTHS / turns:
            return min(distance / _CLEAR_OF_FREE, WIDEST)
    return min(_DRIVEN_WIDTHS / turns, WIDEST) if band.driven else WIDEST


class _ButtonFits:
    """The paper's fit of one mode's buttons, or the old method."""

    def __init__(
        self, lines: ButtonLines, index: int, plane: int, unit: ButtonResponse, jitter: float, linear: bool
    ) -> None:
        charge = lines.charge[index]
        if np.count_nonzero(unknown := np.isnan(charge)):
            used = lines.masked[:, None] != np.arange(4)
            from_sum = np.sum(lines.means, axis=1, where=used) / np.sum(unit.signals, axis=1, where=used)
            charge = np.where(unknown, from_sum, charge)
        self._response = unit.scaled(charge)
        self.lines, self._index, self._plane, self._jitter, self._linear = lines, index, plane, jitter, linear

    def with_noise(self, noise: Floats) -> Motion:
        lines, index = self.lines, self._index
        arguments = (
            self._response,
            lines.phasors[index],
            noise * lines.gain[index],
            self._jitter,
            lines.masked,
        )
        return linear_motion(*arguments, self._plane) if self._linear else solve_motion(*arguments)
