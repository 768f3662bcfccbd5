"""The simulator: a beam, the BPMs' electronics and the PVs that they serve."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Complexes, Floats
from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.protocol import Kind
from nlbpm.ca.put_values import decode_put
from nlbpm.ca.puts import Writes
from nlbpm.ca.server import Server
from nlbpm.ca.store import PvSpec, Store
from nlbpm.config.ring import Ring
from nlbpm.config.timing import Timing
from nlbpm.errors import InputError
from nlbpm.files.hints import suggest
from nlbpm.simulator import table
from nlbpm.simulator.beam import FULL_CURRENT, Beam, Machine, golden_angle
from nlbpm.simulator.electronics import Electronics, size_up
from nlbpm.simulator.inputs import SCALAR, RawInputs, raw_specs, site_settings
from nlbpm.simulator.lattice import ring_lattice
from nlbpm.simulator.options import Options
from nlbpm.simulator.sending import Grid, Sender, Trigger, record_name
from nlbpm.simulator.true_bpms import true_bpms

log = logging.getLogger(__name__)


class Simulator:
    """`send_frame`, `send_record` and `send_lockin` fill `store` for one tick; `run` serves it and keeps time."""

    def __init__(self, ring: Ring, options: Options) -> None:
        self.ring, self._options = ring, options
        self._served = served = options.served(ring)
        every_bpm = true_bpms(ring, options)
        self.bpms = every_bpm[served]
        self.prefix = f"{ring.prefix}SIM{options.part[0] if options.part[1] > 1 else ''}:"
        gains, scales = options.true_gains(ring), options.true_scales(ring)
        room, self._charge = size_up(every_bpm, ring.limits, ring.file.inputs.turns_scale)
        self._machine = Machine(ring_lattice(ring).with_beat(options.beat), room)
        self._electronics = Electronics(
            self.bpms, ring.limits, gains[served], scales[served], self._charge[served]
        )
        # One for each kind of input, so that no noise depends on how their ticks interleave.
        self._noises = np.random.default_rng([options.seed, options.part[0]]).spawn(3)
        self._frames = Grid(ring.orbit_timing.period)
        first = table.controls(self._machine)
        self._trigger = Trigger() if ring.turns_timing and ring.turns_timing.triggered else None
        if ring.turns_timing and self._trigger:
            first |= {table.TRIGGER: 0, table.AUTO_TRIGGER: Trigger.usual_period(ring.turns_timing)}
        followed = site_settings(every_bpm, served, np.array([bpm.offset for bpm in every_bpm]))
        self._controls = {spec.name: value for spec, value in first.items()}
        self._faults = np.zeros(len(self.bpms), np.int64)
        self._fault_pvs = {f"{ring.prefix}SIM:{bpm.name}:FAULT": index for index, bpm in enumerate(self.bpms)}
        self._shakers = self._shaker_pvs()
        own = [*first, table.FAULT, *table.truth(self._machine)]
        self.store = Store(
            [*self._bpm_specs(), *followed, *(replace(spec, name=self.prefix + spec.name) for spec in own)]
        )
        self._inputs = RawInputs(self.store, self.bpms)
        self._lockins = [
            Sender(self.store, [each.names if (each := bpm.lockin[plane]) else None for bpm in self.bpms])
            for plane in (0, 1)
        ]
        self._true_orbit = self._indices("ORBIT:X", "ORBIT:Y", "ORBIT:XY", "ORBIT:Q", "DCCT")
        self._post_statics(gains, scales)
        for spec, first_value in followed.items():
            self.store.post(spec.name, first_value)
        for name, value in options.controls.items():
            self._set_at_start(name, value)
        self._electronics.signals(self._beam.still[served], 0, self._faults, self._noises[0])  # Compile.

    def _shaker_pvs(self) -> dict[str, int]:
        """Each one's plane. Of several parts, only the first serves them."""
        optics = self.ring.file.optics
        names = (optics.shaker_x, optics.shaker_y) if optics and self._options.part[0] == 1 else ()
        return {record_name(name): plane for plane, name in enumerate(names) if name}

    def _bpm_specs(self) -> Iterator[PvSpec]:
        for bpm in self.bpms:
            yield from raw_specs(bpm, self._options.turns)
            for spec in (table.FAULT, table.GAINS):
                yield replace(spec, name=f"{self.ring.prefix}SIM:{bpm.name}:{spec.name}")
        yield from (replace(SCALAR, name=name, precision=6) for name in self._shakers)

    def _indices(self, *names: str) -> NDArray[np.int64]:
        return np.array([self.store.index[self.prefix + name] for name in names], np.int64)

    def _post_statics(self, gains: Floats, scales: Floats) -> None:
        statics: dict[str, Any] = {"GAINS": gains.ravel(), "ROOM": self._machine.room, "SKIPPED": 0}
        statics |= {"SCALES": scales, "MOMENTUM_COMPACTION": self._machine.lattice.momentum_compaction}
        for plane, letter in enumerate("XY"):
            statics[f"RESPONSE_{letter}"] = self._machine.response[plane].ravel()
            statics[f"OPTICS:BETA_{letter}"] = self._machine.lattice.beta[plane]
            statics[f"OPTICS:DISPERSION_{letter}"] = self._machine.lattice.dispersion[plane]
        for name, value in (statics | self._controls).items():
            self.store.post(self.prefix + name, value)
        for bpm, own in zip(self.bpms, gains[self._served], strict=True):
            self.store.post(f"{self.ring.prefix}SIM:{bpm.name}:GAINS", own)
        self.set(f"{self.prefix}FAULT", 0)
        self._steer()

    def _set_at_start(self, name: str, value: float | str) -> None:
        writable = {spec.name: spec for spec in self.store.specs if spec.writable}
        whole_names = (self.prefix + name, f"{self.ring.prefix}SIM:{name}", name)
        spec = next(filter(None, map(writable.get, whole_names)), None)
        if spec is None:
            raise InputError(f"--set: there is no control {name!r}; {suggest(name, list(self._controls))}")
        try:
            self.set(spec.name, decode_put(spec, Kind.STRING, 1, str(value).encode(errors="replace")))
        except ValueError as error:
            raise InputError(f"--set {name}: {error}") from None

    def set(self, name: str, value: float) -> None:
        """Set a writable PV, by its whole name."""
        self.store.post(name, value)
        if name == f"{self.prefix}FAULT":
            for each in self._fault_pvs:
                self.set(each, value)
        elif name in self._fault_pvs:
            self._faults[self._fault_pvs[name]] = value
        elif self._trigger and name == f"{self.prefix}TRIGGER":
            self._trigger.fire()
        elif name.startswith(self.prefix):
            self._controls[name.removeprefix(self.prefix)] = value
            self._steer()

    def _steer(self) -> None:
        self._beam = self._machine.beam(self._controls)
        self._electronics.weak_gain = self._controls["WEAK_GAIN"]
        if self._trigger:
            self._trigger.period = self._controls["AUTO_TRIGGER"]
        for name, plane in self._shakers.items():
            unit = (self.ring.file.optics and self.ring.file.optics.revolution_frequency) or 1.0
            is_on = self._controls[f"SHAKER_{'XY'[plane]}"] > 0
            self.store.post(name, is_on * unit * self._beam.tunes[plane])

    def send_frame(self, stamp: int) -> None:
        orbit, current = self._beam.orbit(self._frames.tick(stamp)), self._beam.current(stamp)
        raw = self._electronics.signals(orbit[self._served], current, self._faults, self._noises[0])
        self._inputs.send_signals(raw, self._faults, stamp)
        self._post_orbit(orbit, current, stamp)

    async def send_record(self, stamp: int) -> None:
        beam, faults, served = self._beam, self._faults.copy(), self._served
        orbit, current = beam.orbit(self._frames.tick(stamp)), beam.current(stamp)
        # The trigger is not locked to the shaker.
        modes = beam.modes * np.exp(1j * golden_angle(stamp // 1000))
        raw = await asyncio.to_thread(
            self._electronics.record,
            orbit[served],
            modes[..., served],
            beam,
            current * self.ring.file.inputs.turns_scale,
            self._options.turns,
            faults,
            self._noises[1],
        )
        waveforms = await asyncio.to_thread(self._inputs.waveforms, raw, self._inputs.hold_other_data())
        self._inputs.send_turns(waveforms, faults, stamp)
        if not self.ring.signals_timing:
            self._post_orbit(orbit, current, stamp)
        if self.ring.phase_source != "lockin":
            self._post_optics(beam, modes, stamp)

    def send_lockin(self, stamp: int) -> None:
        beam, served = self._beam, self._served
        orbit, modes = beam.orbit(self._frames.tick(stamp))[served], beam.modes[..., served]
        for plane, sender in enumerate(self._lockins):
            readings = self._electronics.lockin(
                plane, orbit, modes, beam, beam.current(stamp), self._faults, self._noises[2]
            )
            sender.send(readings, self._faults, stamp)
        if self.ring.phase_source == "lockin":
            self._post_optics(beam, beam.modes, stamp)

    def _post_orbit(self, orbit: Complexes, current: float, stamp: int) -> None:
        both = np.concatenate([orbit.real, orbit.imag]) if current else np.full(2 * len(orbit), np.nan)
        arrays = [both[: len(orbit)], both[len(orbit) :], both, self._charge * (current / FULL_CURRENT)]
        self.store.post_arrays(self._true_orbit[:-1], arrays, 0, 0, stamp)
        self.store.post(f"{self.prefix}DCCT", current, stamp=stamp)
        self.store.cells["stamp"][self._true_orbit] = (
            stamp  # As the raw PVs', even if the clock stepped back.
        )

    def _post_optics(self, beam: Beam, modes: Complexes, stamp: int) -> None:
        for plane, letter in enumerate("XY"):
            own, other = modes[plane, [plane, 1 - plane]]
            moving = bool(beam.refilled and own.any())
            own = own if moving else np.full(len(own), complex(np.nan, np.nan))
            phase = np.angle(own)
            values = {
                "PHASE": phase,
                "ADVANCE": np.diff(phase, prepend=np.nan) % (2 * np.pi),
                "AMP": np.abs(own),
                "COUPLING": np.abs(other) / np.abs(own),
                "COUPLING_PHASE": np.angle(other * own.conj()),
                "TUNE": beam.tunes[plane],
            }
            for key, value in values.items():
                self.store.post(f"{self.prefix}OPTICS:{key}_{letter}", value, stamp=stamp)
            self.store.cells["stamp"][self._indices(*(f"OPTICS:{key}_{letter}" for key in values))] = stamp

    async def run(self, settings: ServerSettings, on_ready: Callable[[], None] = lambda: None) -> None:
        """Serve until cancelled."""

        async def put(name: str, value: float) -> None:
            self.set(name, value)

        def count_skipped(count: int) -> None:
            name = f"{self.prefix}SKIPPED"
            self.store.post(name, min(self.store.number(name) + count, 2**31 - 1))

        async def keep_sending(timing: Timing, send: Callable[[int], Any]) -> None:
            if timing.triggered and self._trigger:
                stamps = self._trigger.stamps()
            else:
                grid = Grid(timing.period)
                stamps = (grid.stamp(tick) async for tick in grid.ticks(count_skipped))
            async for stamp in stamps:
                if (waiting := send(stamp)) is not None:
                    await waiting
                server.flush()

        ring = self.ring
        kinds = (
            (ring.signals_timing, self.send_frame),
            (ring.turns_timing, self.send_record),
            (ring.lockin_timing, self.send_lockin),
        )
        with Server(self.store, settings, Writes(put, pause=0)) as server:
            if server.port != settings.port:  # Sharing its UDP port would take the other server's searches.
                raise InputError(f"another server has port {settings.port}; choose another with --port")
            on_ready()
            log.info(
                "serving %d simulated BPMs on %s:%d, with the truth and the controls as %s*",
                len(self.bpms),
                settings.interfaces[0],
                server.port,
                self.prefix,
            )
            await asyncio.gather(*(keep_sending(timing, send) for timing, send in kinds if timing))
