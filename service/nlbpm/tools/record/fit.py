"""Fit what was captured, exactly as the IOC would, and gather it with all that went into the fit."""

import numpy as np

from nlbpm import __version__
from nlbpm.arrays import Ints
from nlbpm.ca.protocol import EPOCH_NS
from nlbpm.config.ring import Ring
from nlbpm.pipeline.frames import Frame
from nlbpm.pipeline.positions import RingLocator
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns, fit_turns
from nlbpm.pipeline.shots.shot import Shot, Waveform
from nlbpm.pipeline.shots.watching import ShotJudge, with_verdicts
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.turn_fit import SERVED_COLUMNS
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.tools.record.capture import Captured
from nlbpm.tools.record.file import Recording


def fit_captured(ring: Ring, ring_text: str, captured: Captured) -> Recording:
    """A new watch follows the captures, and the verdicts of a running IOC's watch hold for all of them."""
    recording, settings = _blank(ring, ring_text, captured), captured.settings
    watch = Watch(ring.bpms, ring.file.watch, settings.gains, on_turns=recording.inputs == "turns")
    watch.configure(settings.gains, settings.masked)
    judge = ShotJudge(ring, watch, settings.gains)
    standing = np.zeros(len(ring.bpms), np.int64) if captured.verdicts is None else captured.verdicts
    frames = [capture for capture in captured.captures if isinstance(capture, Frame)]
    if frames:
        _fit_frames(ring, frames, settings, watch, recording)
    for index, capture in enumerate(captured.captures):
        if isinstance(capture, Shot):
            shot = capture.under(settings)
            fitted = fit_turns(ring, shot, settings)
            own = judge.best_status(judge.judge(fitted, settings), settings)
            _keep_shot(shot, with_verdicts(fitted, np.maximum(own, standing)), recording, index)
    _limit_status(recording, standing)
    return recording


def _limit_status(out: Recording, best: Ints) -> None:
    for status in (out.status, out.capture_status):
        np.copyto(status, np.maximum(status, best), casting="unsafe", where=status <= LAST_USABLE)
    for column in (out.x, out.y, out.q, out.chi2):
        column[(out.status == Status.BAD_SIGNAL) | (out.status == Status.STALE)] = np.nan


def _blank(ring: Ring, ring_text: str, captured: Captured) -> Recording:
    bpms, captures, settings = ring.bpms, captured.captures, captured.settings
    turns = isinstance(captures[0], Shot)
    lengths = np.array([each.longest if isinstance(each, Shot) else 1 for each in captures], np.int64)
    shape = (int(lengths.sum()), len(bpms))
    return Recording(
        inputs="turns" if turns else "signals",
        mode="linear" if settings.linear else "nonlinear",
        settings_from=captured.settings_from,
        version=__version__,
        ring_file=ring_text,
        dropped=captured.dropped,
        names=np.array(ring.names),
        maps=np.array([bpm.map.identity for bpm in bpms]),
        s=np.array([bpm.s for bpm in bpms], float),
        gains=settings.gains,
        pedestals=np.array([bpm.pedestals for bpm in bpms], float),
        noise=np.array([bpm.turns_noise if turns else bpm.noise for bpm in bpms], float),
        offset=settings.offsets.T.copy(),
        roll=np.array([bpm.roll for bpm in bpms], float),
        turn_offset=np.array([bpm.turn_offset for bpm in bpms], np.int64),
        enabled=settings.enabled,
        masked=settings.masked.astype(np.int64),
        stamps=np.array([each.stamp and each.stamp + EPOCH_NS for each in captures], np.int64),
        received=np.array(captured.received, np.int64),
        lengths=lengths,
        capture_status=np.zeros((len(captures), len(bpms)), np.uint8),
        capture_fault=np.zeros((len(captures), len(bpms)), np.uint8),
        raw=np.full((*shape, 4), np.nan),
        x=np.full(shape, np.nan),
        y=np.full(shape, np.nan),
        q=np.full(shape, np.nan),
        chi2=np.full(shape, np.nan),
        status=np.zeros(shape, np.uint8),
    )


def _fit_frames(ring: Ring, frames: list[Frame], settings: Settings, watch: Watch, out: Recording) -> None:
    locator = RingLocator(ring.bpms, ring.limits)
    locator.configure(settings.gains, settings.masked, settings.offsets)
    for index, frame in enumerate(frames):
        samples = locator.locate(frame.raw, settings.usable_inputs(frame.status), settings.linear)
        watch.check(samples)
        out.raw[index] = frame.raw
        out.x[index], out.y[index], out.q[index], out.chi2[index] = samples.table[: len(SERVED_COLUMNS)]
        out.status[index] = out.capture_status[index] = samples.status


def _keep_shot(shot: Shot, fitted: FittedTurns, out: Recording, index: int) -> None:
    span = out.samples_of(index)
    out.capture_status[index], out.capture_fault[index] = fitted.status, fitted.fault
    # Past the end of a record that is shorter than the others', nothing came.
    out.status[span] = np.where(fitted.status > LAST_USABLE, fitted.status, Status.STALE)
    for bpm, (served, status) in enumerate(zip(fitted.served, fitted.turn_status, strict=True)):
        with np.errstate(invalid="ignore"):  # a signalling NaN
            for button in range(4):
                signal = _signal(shot.waveforms[bpm][button::4])
                out.raw[span][: len(signal), bpm, button] = signal
        for column, values in zip((out.x, out.y, out.q, out.chi2), served, strict=True):
            column[span][: len(status), bpm] = values
        out.status[span][: len(status), bpm] = status


def _signal(waveforms: list[Waveform | None]) -> Waveform:
    """One button's raw turns: its waveform, or the magnitude of its I and Q."""
    came = [each for each in waveforms if each is not None]
    if len(came) < len(waveforms):
        return np.zeros(0)
    if len(came) == 1:
        return came[0]
    i, q = (each[: min(map(len, came))].astype(float) for each in came)
    magnitude: Waveform = np.hypot(i, q)
    return magnitude
