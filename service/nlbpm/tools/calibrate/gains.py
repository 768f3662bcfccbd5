"""From measurements to each BPM's new gains, or the reason to leave it alone, and on to the gains file.

A source of beam data has only to give a mapping of BPM names to raw (n, 4) signals in the paper's order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.gains.descent import MIN_SAMPLES
from nlbpm.beam.gains.from_beam import LARGEST_RATIO, gains_from_beam
from nlbpm.beam.gains.from_coupling import PAIRS, gains_from_coupling
from nlbpm.beam.gains.shape import Shape
from nlbpm.config.gains import NewGains, update_gains
from nlbpm.errors import InputError
from nlbpm.maps.response import ResponseMap
from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status
from nlbpm.tools.bpms import BpmSet, BpmSetup


@dataclass(frozen=True, eq=False)
class Effect:
    """What going from the old gains to the new does to some beam."""

    chi2: tuple[float, float]  # the mean, before and after
    residual: tuple[float, float]  # the rms, before and after
    shift: tuple[float, float]  # the mean change in x and y, in mm
    q_factor: float
    measured: bool  # false for a centred beam that was only imagined

    @property
    def chi2_change(self) -> float:
        """As a fraction: -1 is all of it gone."""
        before, after = self.chi2
        if not (self.measured and before):
            return np.nan
        return after / before - 1


@dataclass(frozen=True, eq=False)
class Outcome:
    """One BPM's new `entry` for the gains file, or else a `refusal`."""

    name: str
    entry: NewGains | None = None
    refusal: str | None = None
    effect: Effect | None = None
    disagreement: float = np.nan  # between the two directions of a coupling, at worst
    map: ResponseMap | None = None  # that the beam was held against
    shape: Shape | None = None  # of the BPM beside that map


def calibrate_from_beam(
    bpms: BpmSet, signals: Mapping[str, Floats], source: str, max_error: float, trust_map: bool = False
) -> list[Outcome]:
    """`source` says where the signals came from, for the gains file."""
    return [_from_beam(name, bpms[name], raw, source, max_error, trust_map) for name, raw in signals.items()]


def _from_beam(
    name: str, setup: BpmSetup, raw: Floats, source: str, max_error: float, trust_map: bool
) -> Outcome:
    if not len(raw):
        return Outcome(name, refusal="no signals came from it")
    status = setup.locate(raw).status
    unfit = np.isin(status, (Status.SATURATED, Status.NO_BEAM))
    if unfit.any() and (~unfit).sum() < MIN_SAMPLES:
        cause = Status(int(np.bincount(status[unfit]).argmax())).name
        return Outcome(
            name, refusal=f"only {(~unfit).sum()} of {len(raw)} samples are usable; the rest are {cause}"
        )
    raw = raw[~unfit]
    found = gains_from_beam(
        setup.map, raw - np.array(setup.pedestals), max_error=max_error, trust_map=trust_map
    )
    if not found.valid and np.mean(status == Status.BAD_SIGNAL) > 0.5:
        remedy = "check for a dead or masked button, the button order and the geometry"
        return Outcome(name, refusal=f"most samples are BAD_SIGNAL, and no gains correct them; {remedy}")
    outcome = Outcome(name, refusal=found.refusal, map=setup.map, shape=found.shape)
    if not found.valid:
        return outcome
    how = (
        f"beam: {found.used.sum()} samples from {source}, moving {found.motion[0]:.2f} x "
        f"{found.motion[1]:.2f} mm rms; map {setup.map.identity}"
    )
    if trust_map:
        how += ", trusted"
    gains, errors = (setup.order.from_paper(values).tolist() for values in (found.gains, found.errors))
    effect = _effect(setup, found.gains, raw[found.used])
    return replace(outcome, entry=NewGains(gains, how, errors), effect=effect)


def calibrate_from_coupling(
    bpms: BpmSet,
    couplings: Mapping[str, tuple[Floats, str]],
    signals: Mapping[str, Floats],
    max_disagreement: float,
) -> list[Outcome]:
    """`couplings` has each BPM's matrix, in its own order, and its source. `signals` only show the effect."""
    return [
        _from_coupling(name, bpms[name], matrix, source, signals.get(name), max_disagreement)
        for name, (matrix, source) in couplings.items()
    ]


def _from_coupling(
    name: str, setup: BpmSetup, matrix: Floats, source: str, raw: Floats | None, max_disagreement: float
) -> Outcome:
    if not setup.map.mirror_symmetric:
        return Outcome(
            name, refusal="its geometry lacks the mirror symmetry in both axes that the method needs"
        )
    try:
        # Any numbering will do, as each button has one partner of each kind, and messages keep the site's.
        found = gains_from_coupling(matrix)
    except InputError as error:
        return Outcome(name, refusal=str(error))
    gains = found.gains / found.gains[setup.order.site_index[0]]
    worst = found.worst_disagreement
    if worst > max_disagreement:
        i, j = next(pair for pair in PAIRS if found.disagreement[pair] == worst)
        refusal = (
            f"the two directions between buttons {i + 1} and {j + 1} disagree by {worst:.1%}, over the limit "
            f"of {max_disagreement:.1%}; check the connectors and the analyser's calibration"
        )
        return Outcome(name, refusal=refusal, disagreement=worst)
    if (ratio := gains.max() / gains.min()) > LARGEST_RATIO:
        refusal = (
            f"one gain would be {ratio:.1f} times another; check for a dead button or a slip in the data"
        )
        return Outcome(name, refusal=refusal, disagreement=worst)
    how = f"coupling: {source}"
    if not np.isnan(worst):
        how += f"; directions agree within {worst:.2%}"
    effect = _effect(setup, setup.order.to_paper(gains), raw)
    return Outcome(name, NewGains(gains.tolist(), how), effect=effect, disagreement=worst)


def _effect(setup: BpmSetup, gains: Floats, raw: Floats | None) -> Effect | None:
    measured = raw is not None and len(raw) > 0
    if raw is None or not measured:
        raw = _centred_beam(setup, gains)
    # On one scale, or a gain common to all four buttons would pass for a change in χ².
    q_factor = float(np.mean(setup.gains) / gains.mean())
    before, after = setup.locate(raw), setup.with_gains(gains * q_factor).locate(raw)
    if not (both := before.usable & after.usable).any():
        return None
    old, new = before.table[:, both], after.table[:, both]
    return Effect(
        chi2=(old[Column.CHI2].mean(), new[Column.CHI2].mean()),
        residual=(_rms(old[Column.RESIDUAL]), _rms(new[Column.RESIDUAL])),
        shift=((new - old)[Column.X].mean(), (new - old)[Column.Y].mean()),
        q_factor=q_factor,
        measured=measured,
    )


def _centred_beam(setup: BpmSetup, gains: Floats) -> Floats:
    """(1, 4): the raw signals through those gains, strong enough to count as beam."""
    signals = setup.map.signals(0.0, 0.0) * gains
    strength = max(1e3 * setup.noise, setup.limits.min_sum or 0) * max(setup.gains) / signals.mean()
    return np.asarray(strength * signals + np.array(setup.pedestals))[None]


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def save_gains(path: Path, outcomes: Sequence[Outcome]) -> None:
    if entries := {outcome.name: outcome.entry for outcome in outcomes if outcome.entry}:
        update_gains(path, entries)
