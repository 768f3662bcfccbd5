"""The raw PVs in each of the forms that a ring file can name, and the site's settings that the IOC follows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec, Store
from nlbpm.config.bpm import Bpm
from nlbpm.config.keys.inputs import MM_PER_UNIT
from nlbpm.simulator.sending import Sender, record_name

SCALAR = PvSpec("", "Simulated by nlbpm", precision=2)
_OTHER_STATE = "not turns"
_IQ_STEP = 0.05  # rad a turn: the receiver is not tuned exactly to the beam's line
_CARRIER = 0.2226  # cycles a sample, of the ADC data that waveforms hold when they are not turns


def raw_specs(bpm: Bpm, turns: int) -> Iterator[PvSpec]:
    signals = bpm.signals or ()
    length = 4 if len(signals) == 1 else None
    for name in signals:
        yield replace(SCALAR, name=record_name(name), length=length)
    for name in (name for plane in bpm.lockin if plane for name in plane.names):
        yield replace(SCALAR, name=record_name(name))
    for name in bpm.turns or ():
        yield replace(SCALAR, name=record_name(name), kind=Kind.FLOAT, length=turns, bulk=True)


def site_settings(bpms: Sequence[Bpm], served: slice, offsets: Floats) -> dict[PvSpec, float]:
    """Each followed PV and its first value. One that BPMs share is served with the first of them."""
    settings: dict[str, tuple[int, PvSpec, float]] = {}
    for index, bpm in enumerate(bpms):
        for spec, value in _followed(bpm, offsets[index]):
            settings.setdefault(spec.name, (index, spec, value))
    return {spec: value for index, spec, value in settings.values() if served.start <= index < served.stop}


def _followed(bpm: Bpm, offset: Floats) -> Iterator[tuple[PvSpec, float]]:
    def setting(name: str, *states: str) -> PvSpec:
        kind = Kind.ENUM if states else SCALAR.kind
        return replace(SCALAR, name=record_name(name), kind=kind, states=states, writable=True)

    if names := bpm.followed_offsets:
        for name, value in zip((names.x, names.y), offset.tolist(), strict=True):
            yield replace(setting(name), units=names.unit), value / MM_PER_UNIT[names.unit]
    if bpm.followed_enable:
        yield setting(bpm.followed_enable, "disabled", "enabled"), 1
    if when := bpm.turns_when:
        if isinstance(when.equals, str):
            yield setting(when.pv, _OTHER_STATE, when.equals), 1
        else:
            yield setting(when.pv), when.equals


class RawInputs:
    """Sends the signals and the turns of the served BPMs. They come to it in the paper's order."""

    def __init__(self, store: Store, bpms: Sequence[Bpm]) -> None:
        def sender(kind: str, count: int) -> Sender:
            rows = (getattr(bpm, kind) for bpm in bpms)
            return Sender(store, [names if names and len(names) == count else None for names in rows])

        self._store, self._bpms = store, bpms
        self._scalars, self._arrays = sender("signals", 4), sender("signals", 1)
        self._magnitudes, self._iq = sender("turns", 4), sender("turns", 8)
        self._site_order = np.array([bpm.order.from_paper(np.arange(4)) for bpm in bpms])

    def send_signals(self, raw: Floats, faults: Ints, stamp: int) -> None:
        self._scalars.send(raw, faults, stamp)
        if self._arrays:
            self._arrays.send(np.take_along_axis(raw, self._site_order, axis=1)[:, None], faults, stamp)

    def hold_other_data(self) -> Bools:
        """Which BPMs' `turns_when` says that their waveforms are not turns now."""
        other = np.zeros(len(self._bpms), bool)
        for index, bpm in enumerate(self._bpms):
            if (when := bpm.turns_when) and (name := record_name(when.pv)) in self._store.index:
                states, value = self._store.specs[self._store.index[name]].states, self._store.number(name)
                other[index] = when.equals not in (value, states[int(value)] if states else None)
        return other

    def waveforms(self, raw: NDArray[np.float32], other: Bools) -> tuple[NDArray[np.float32], ...]:
        """The magnitudes and, if any BPM has them, I then Q. It touches no PV, so a thread can run it."""
        samples = np.arange(raw.shape[2])
        raw[other] *= np.cos(2 * np.pi * _CARRIER * samples).astype(np.float32)
        if not self._iq:
            return raw, raw
        phase = (_IQ_STEP * samples + np.arange(4)[:, None]).astype(np.float32)
        return raw, np.concatenate([raw * np.cos(phase), raw * np.sin(phase)], axis=1)

    def send_turns(self, waveforms: tuple[NDArray[np.float32], ...], faults: Ints, stamp: int) -> None:
        for sender, values in zip((self._magnitudes, self._iq), waveforms, strict=True):
            sender.send(values, faults, stamp)
