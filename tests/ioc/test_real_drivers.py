"""The ring files in config/ for real drivers, unchanged, between EPICS base records like the drivers' and libca."""

import json

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.loopback import loopback_environment
from nlbpm.tools.record.file import read_recording
from support.chambers import ellipse_signals
from support.commands import nlbpm
from support.drivers import crate, libera_database, readings, sirius_database, zubpm_database
from support.libca import INVALID
from support.processes import NLBPM, wait_for
from support.round_pipe import round_pipe_signals
from support.simulated import example_ring

MICRON = 1e-3
ADVANCE = 0.6  # rad from one BPM to the next, in both planes


class Beam:
    """A closed orbit through (4, 2) mm at the first BPM, and a kick about it. `signals` is a chamber's."""

    def __init__(self, ring, signals, charge):
        self.names, self._signals, self._charge = ring.names, signals, charge
        self.tunes = np.array([ring.optics.tune_x, ring.optics.tune_y]) + 0.004
        self.orbit = np.array([[4.0], [2.0]]) * np.cos(np.arange(len(self.names)))

    def stored(self, names=None):
        return self._seen(np.repeat(self.orbit[..., None], 50, axis=2), names)

    def positions(self, turns):
        """(planes, BPMs, turns)"""
        phases = 2 * np.pi * self.tunes[:, None, None] * np.arange(turns)
        return self.orbit[..., None] + 0.5 * np.cos(phases + ADVANCE * np.arange(len(self.names))[:, None])

    def kicked(self, turns, names=None, scale=1):
        return {name: scale * own for name, own in self._seen(self.positions(turns), names).items()}

    def _seen(self, positions, names):
        return {
            name: self._charge * self._signals(*positions[:, self.names.index(name)])
            for name in names or self.names
        }


def start(rig, crates, *paths):
    """An IOC for each ring file, once all are ready."""
    iocs = [rig.ioc(path, [each.port for each in crates], wait=False) for path in paths]
    for each in crates:
        each.wait_for_log("base is ready")
    for ioc in iocs:
        ioc.wait_for_log("serving")
    return iocs


def wait_for_values(ca, name, values, tolerance):
    def is_close(reply):
        return reply.values.shape == np.shape(values) and np.allclose(
            reply.values, values, 0, tolerance, True
        )

    return ca.wait_until(name, is_close)


def wait_for_the_optics(ca, beam):
    for plane, tune in zip("XY", beam.tunes, strict=True):
        wait_for_values(ca, f"OPTICS:TUNE_{plane}", [tune], 1e-5)
        advances = [np.nan] + [ADVANCE] * (len(beam.names) - 1)
        assert wait_for_values(ca, f"OPTICS:ADVANCE_{plane}", advances, 2e-3).severity < INVALID


def wait_for_waveforms(ca, names):
    for name in names:
        ca.wait_for_text(f"{name}:TBT:STATUS", "STALE")


def capture_reference(ca):
    """Again if a busy host made a BPM late for that frame."""
    wait_for(lambda: ca.put("ORBIT:REF:CAPTURE", 1) and np.isfinite(ca.get("ORBIT:REF:X").values).all())


def search(monkeypatch, *servers):
    for name, value in loopback_environment([server.port for server in servers]).items():
        monkeypatch.setenv(name, value)


def test_sirius(rig, monkeypatch):
    path = example_ring(rig.folder, "sirius.yaml")
    ring = load_ring(path)
    beam, halves = Beam(ring, round_pipe_signals, 2e8), (ring.names[:8], ring.names[8:])
    crates = [
        crate(rig, sirius_database(half), readings("SI-%s:Ampl%s-Mon", beam.stored(half), 200), 10.07)
        for half in halves
    ]
    (ioc,) = start(rig, crates, path)
    crates[1].command(setup={"delay": 45_000_000})  # The crates read out half a period apart.
    ca, site, first = rig.client(ioc, prefix=ring.prefix), rig.client(*crates, prefix="SI-"), ring.names[0]
    wait_for_values(ca, "ORBIT:XY", 1e6 * beam.orbit.ravel(), 1000)
    # What Sirius's own formula gives for a beam at (4, 2) mm.
    linear = [ca.get(f"{first}:LINEAR_{plane}").value for plane in "XY"]
    assert linear == pytest.approx([3.534e6, 1.749e6], abs=2000)
    site.put(f"{first}:PosXOffset-SP", 250_000)
    beam_x = beam.orbit[0] - 0.25 * (np.arange(16) == 0)
    wait_for_values(ca, "ORBIT:X", 1e6 * beam_x, 1000)

    # The first trigger since the crates booted, read out by one and then the other.
    environment = loopback_environment([each.port for each in (*crates, ioc)])
    recorder = rig.process([*NLBPM, "record", path, "-o", rig.folder / "r.npz"], "record", environment)
    recorder.wait_for_log("recording turns")
    wait_for_waveforms(ca, ring.names)
    for each, half in zip(crates, halves, strict=True):
        each.fire(readings("SI-%s:GENAmpl%sData", beam.kicked(1000, half), 5000))
    wait_for_the_optics(ca, beam)
    turns = beam.positions(1000)[0] - (beam.orbit[0] - beam_x)[:, None]
    wait_for_values(ca, "TBT:ORBIT:X", 1e6 * turns[:, 0], 1e4)
    assert recorder.popen.wait(60) == 0, recorder.log
    saved = read_recording(rig.folder / "r.npz")
    assert saved.offset[:2].tolist() == [[0.25, 0], [0, 0]]
    assert pytest.approx(turns, abs=15 * MICRON) == saved.x.T

    search(monkeypatch, ioc)
    status = json.loads(nlbpm("status", ring.prefix, "--json").out)
    assert status["offsets_mm"][first] == [0.25, 0] and 0 < status["shot_age_s"] < 60
    assert status["rms_x_mm"] == pytest.approx(np.sqrt(np.mean(beam_x**2)), abs=MICRON)

    # Other data in the same arrays is never taken for turns.
    site.put(f"{first}:GENChannel-Sel", "fofb")
    for each, half in zip(crates, halves, strict=True):
        each.fire(readings("SI-%s:GENAmpl%sData", beam.kicked(64, half), 5000))
    ca.wait_for_text(f"{ring.names[1]}:TBT:USABLE", "64")
    assert (ca.text(f"{first}:TBT:FAULT"), ca.get(f"{first}:TBT:X").severity) == ("NOT_TURNS", INVALID)


def test_nsls2(rig):
    path = example_ring(rig.folder, "nsls2.yaml")
    ring = load_ring(path)
    beam = Beam(ring, lambda x, y: ellipse_signals(x, y, 76, 25, 8, 7), 5e7)
    base = crate(rig, zubpm_database(ring.names), readings("SR:%sAmpl:%sSA-I", beam.stored(), 100), 9.96)
    (ioc,) = start(rig, [base], path)
    ca = rig.client(ioc, prefix=ring.prefix)
    ca.wait_for_text(f"{ring.names[0]}:STATUS", "NO_SETTING")
    base.fire({f"SR:{name}Pos:Bba{plane}Off-SP": -100_000 for name in ring.names for plane in "XY"})
    wait_for_values(ca, "ORBIT:XY", 1e3 * beam.orbit.ravel() + 100, 1)

    capture_reference(ca)
    wait_for_waveforms(ca, ring.names)
    base.fire(readings("SR:%sTBT:%s:Buff-Wfm", beam.kicked(1000, scale=512), 1e6))
    wait_for_values(ca, "TBT:ORBIT:Q", np.ones(12), 0.005)
    wait_for_the_optics(ca, beam)


def test_liberas_three_buffers_with_the_post_mortem_beside_the_usual_ring(rig):
    paths = [example_ring(rig.folder, f"libera{kind}.yaml") for kind in ("", "-post-mortem")]
    ring = load_ring(paths[0])
    names, beam = ring.names, Beam(ring, ring.bpms[0].map.signals, 1.77e9)
    # Several, or the watch would take the buffer for frozen.
    shots = [readings("%s:FR:WF%s", beam.kicked(2048), 2e4, seed) for seed in range(3)]
    free_running = {name: np.stack([shot[name] for shot in shots]) for name in shots[0]}
    base = crate(rig, libera_database(names), readings("%s:SA:%s", beam.stored(), 500) | free_running, 10)
    # The other choice for the usual ring has its prefix, so it gets a client and a state of its own.
    triggered = example_ring(rig.folder / "other", "libera-triggered.yaml")
    iocs = start(rig, [base], *paths, triggered)
    clocks = {name: {"shift": names.index(name.split(":")[0]) * 130_000_000} for name in base.names}
    base.command(inputs=clocks)  # No two units agree on the time.
    base.command(inputs={name: {"every": 10} for name in free_running})
    prefixes = ring.prefix, "SR-DI-NLBPM-PM:", ring.prefix
    usual, post_mortem, armed = (rig.client(ioc, prefix=own) for ioc, own in zip(iocs, prefixes, strict=True))
    for ca in (usual, post_mortem, armed):
        wait_for_values(ca, "ORBIT:XY", beam.orbit.ravel(), MICRON)
    for ca in (post_mortem, armed):
        wait_for_waveforms(ca, names)
    capture_reference(post_mortem)
    wait_for_the_optics(usual, beam)

    base.fire(readings("%s:TT:WF%s", beam.kicked(1024) | beam.kicked(131_072, names[:1]), 2e4))
    wait_for_values(armed, f"{names[0]}:TBT:X", beam.positions(131_072)[0, 0], 5 * MICRON)
    assert armed.text(f"{names[0]}:TBT:FAULT") == "NONE"
    wait_for_the_optics(armed, beam)

    # The beam is lost on turn 16,000, between the fifth BPM and the sixth.
    last_turns = beam.kicked(16_384)
    for index, name in enumerate(names):
        last_turns[name][16_000 + (index < 5) :] = 0
    base.fire({name: abs(each) for name, each in readings("%s:PM:WF%s", last_turns, 2e4).items()})
    post_mortem.put("TBT:TURN", 16_000)
    survived = np.arange(14) < 5
    wait_for_values(post_mortem, "TBT:ORBIT:Q", survived, 1e-3)
    last_x = np.where(survived, beam.positions(16_001)[0, :, -1], np.nan)
    wait_for_values(post_mortem, "TBT:ORBIT:X:PLOT", last_x, 5 * MICRON)
    assert post_mortem.text(f"{names[5]}:TBT:FAULT") == "BEAM_LOST"

    base.fire({f"{names[1]}:CF:ENABLED_S": 0, f"{names[0]}:CF:BBA_Y_S": 0.5})
    for ca in (usual, post_mortem):
        ca.wait_for_text(f"{names[1]}:STATUS", "DISABLED")
        wait_for_values(ca, f"{names[0]}:Y", [1.5], MICRON)
