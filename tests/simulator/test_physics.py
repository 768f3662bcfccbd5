"""The simulator's PVs against pyAT and the round pipe's closed form, with no socket."""

import asyncio
from pathlib import Path

import numpy as np
import pytest
import yaml

from nlbpm import gains_from_beam
from nlbpm.ca.channels import find_channel
from nlbpm.config.ring import load_ring
from nlbpm.simulator.app import Simulator
from nlbpm.simulator.options import Options
from support.lattice import at, fodo_lattice
from support.live import TURNS, write_ring
from support.round_pipe import round_pipe_signals

STAMP = 10**18 + 7 * 10**8
NOISELESS = 1e-6
ABCD = [3, 2, 0, 1]  # the paper's index of each
GAINS, PEDESTALS = np.array([1.1, 0.9, 1.05, 0.97]), np.array([10.0, -20.0, 30.0, 400.0])
ODD = {"name": "ODD", "offset": [0.4, -0.3], "roll": 0.3, "turn_offset": -2, "pedestals": PEDESTALS.tolist()}


def read(simulator, name):
    index = simulator.store.index[name]
    return simulator.store.arrays.get(index, simulator.store.cells["value"][index])


def four(simulator, start):
    return np.stack([read(simulator, f"{start}{button}") for button in "1234"], axis=-1)


def true_modes(simulator):
    """Complex amplitudes from the truth PVs: (modes, planes, BPMs)."""
    modes = []
    for letter in "XY":
        size, phase, ratio, lead = (
            read(simulator, f"T:SIM:OPTICS:{key}_{letter}")
            for key in ("AMP", "PHASE", "COUPLING", "COUPLING_PHASE")
        )
        own = size * np.exp(1j * phase)
        modes.append([own, own * ratio * np.exp(1j * lead)][:: 1 if letter == "X" else -1])
    return np.array(modes)


def odd_bpm_counts(x, y, q):
    """What the BPM `ODD` sends, in the order ABCD, for a beam on the ring's axes."""
    cos, sin = np.cos(ODD["roll"]), np.sin(ODD["roll"])
    phi = round_pipe_signals(cos * x + sin * y + 0.4, cos * y - sin * x - 0.3)
    return GAINS * q * phi[..., ABCD] + PEDESTALS


def odd_simulator(folder, inputs, **options):
    (folder / "true.yaml").write_text(yaml.safe_dump({"gains": {"ODD": GAINS.tolist()}}))
    inputs = {"button_order": "ABCD", "noise": NOISELESS, **inputs}
    ring = write_ring(folder, ["A", ODD, "C"], inputs, optics={"tune_x": 0.556, "tune_y": 0.637})
    simulator = Simulator(load_ring(ring), Options(gains=folder / "true.yaml", **options))
    simulator.send_frame(STAMP)
    return simulator, [read(simulator, f"T:SIM:ORBIT:{key}")[1] for key in "XYQ"]


def test_scalars_and_turns_are_the_closed_forms(tmp_path):
    simulator, (x, y, q) = odd_simulator(
        tmp_path, {"turns": TURNS}, turns=50, controls={"COUPLING": 0.2, "PRETZEL": 25}
    )
    assert np.hypot(x, y) > 2
    np.testing.assert_allclose(four(simulator, "RAW:ODD:"), odd_bpm_counts(x, y, q), rtol=1e-4)

    asyncio.run(simulator.send_record(STAMP))
    waves = np.exp(2j * np.pi * np.outer([0.556, 0.637], np.arange(50) - 2))
    dx, dy = (true_modes(simulator)[:, :, 1].T @ waves).real
    assert dx.std() > 0.1
    np.testing.assert_allclose(four(simulator, "RAW:ODD:TBT:"), odd_bpm_counts(x + dx, y + dy, q), rtol=1e-4)


@pytest.mark.parametrize("form", ["degrees", "radians", "iq"])
def test_lockin_readings_are_what_a_lockin_would_find(tmp_path, form):
    keys = ("i", "q") if form == "iq" else ("amplitude", "phase")
    lockin = {p: {key: [f"$(NAME):{p}{key}{n}" for n in "1234"] for key in keys} for p in "xy"}
    lockin |= {"noise": NOISELESS} | ({} if form == "iq" else {"phase_unit": form})
    controls = {"SHAKER_X": 0.01, "SHAKER_Y": 0.01, "COUPLING": 0.2}
    simulator, (x, y, q) = odd_simulator(tmp_path, {"lockin": lockin}, controls=controls)
    simulator.send_lockin(STAMP)
    samples = np.arange(1000)  # whole periods of both tunes
    for plane, tune, mode in zip("xy", (0.556, 0.637), true_modes(simulator), strict=True):
        dx, dy = (mode[:, 1:2] * np.exp(2j * np.pi * tune * (samples - 2))).real
        expected = 2 * np.exp(-2j * np.pi * tune * samples) @ odd_bpm_counts(x + dx, y + dy, q) / 1000
        first, second = (four(simulator, f"ODD:{plane}{key}") for key in keys)
        angle = np.radians(second) if form == "degrees" else second
        found = first + 1j * second if form == "iq" else first * np.exp(1j * angle)
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.fixture
def on_fodo(tmp_path):
    """A simulator whose model is pyAT's lattice, with fractional tunes and phases modulo 2π."""
    lattice = fodo_lattice(20)
    columns = np.hstack([lattice.beta, lattice.phase % (2 * np.pi)]).tolist()
    keys = ("beta_x", "beta_y", "phase_x", "phase_y")
    bpms = [
        {"name": n, **dict(zip(keys, row, strict=True))}
        for n, row in zip(lattice.names, columns, strict=True)
    ]
    optics = dict(zip(("tune_x", "tune_y"), lattice.tunes.tolist(), strict=True))
    ring = load_ring(write_ring(tmp_path, bpms, {"turns": TURNS}, optics=optics))
    return lattice, lambda **controls: Simulator(ring, Options(turns=1, beat=0, controls=controls))


@pytest.mark.parametrize(("control", "bpm", "plane"), [("COR:X4", 6, 0), ("COR:Y9", 16, 1), ("KICK_X", 1, 0)])
def test_a_kick_moves_the_orbit_as_in_pyat(on_fodo, control, bpm, plane):
    lattice, start = on_fodo
    simulator = start(PRETZEL=0, JITTER=0, **{control: 0.01})
    simulator.send_frame(STAMP)
    kicked = lattice.ring.deepcopy()
    kicked.insert(int(lattice.monitors[bpm]), at.Corrector("KICK", 0, 1e-5 * np.eye(2)[plane]))
    expected = 1e3 * at.find_orbit4(kicked, refpts=at.Monitor)[1][:, [0, 2]].T
    np.testing.assert_allclose(read(simulator, "T:SIM:ORBIT:XY"), expected.ravel(), atol=1e-6)
    if control.startswith("COR"):
        response = read(simulator, f"T:SIM:RESPONSE_{'XY'[plane]}").reshape(20, -1)
        np.testing.assert_allclose(0.01 * response[:, bpm // 2], expected[plane], atol=1e-6)


def test_both_planes_of_each_coupled_mode_are_trajectories_of_pyats_lattice(on_fodo):
    lattice, start = on_fodo
    simulator = start(COUPLING=0.1)
    asyncio.run(simulator.send_record(STAMP))
    transfers = at.find_m44(lattice.ring, refpts=lattice.monitors)[1]
    modes = true_modes(simulator)
    for plane in (0, 1):
        trajectories, motion = transfers[:, 2 * plane, 2 * plane : 2 * plane + 2], modes[:, plane].T
        np.testing.assert_allclose(trajectories @ np.linalg.lstsq(trajectories, motion)[0], motion, atol=1e-6)
    np.testing.assert_allclose(read(simulator, "T:SIM:OPTICS:ADVANCE_Y"), lattice.advance[:, 1], atol=1e-9)
    np.testing.assert_allclose(np.abs(modes[0, 1] / modes[0, 0]) * np.sqrt(np.divide(*lattice.beta.T)), 0.1)


def test_noise_is_the_ring_files_and_follows_the_seed(tmp_path):
    ring = load_ring(write_ring(tmp_path, ["A"], {"turns": TURNS, "noise": 3, "turns_noise": 8}))

    def samples(seed):
        simulator = Simulator(ring, Options(seed, gain_error=0.1, controls={"SHAKER_X": 0, "SHAKER_Y": 0}))
        frames = [simulator.send_frame(STAMP) or four(simulator, "RAW:A:") for _ in range(1024)]
        asyncio.run(simulator.send_record(STAMP))
        return np.array([frames, four(simulator, "RAW:A:TBT:")]) / read(simulator, "T:SIM:A:GAINS")

    first = samples(1)
    np.testing.assert_allclose(first.std(axis=1), [[3] * 4, [8] * 4], rtol=0.1)
    assert np.array_equal(first, samples(1))
    assert (first != samples(2)).all()


def test_the_beam_stays_measurable_through_a_sweep_and_a_refill(tmp_path):
    geometries = {"pipe": {"preset": "sirius-ring"}, "arc": {"preset": "cesr-arc"}}
    bpms = [{"name": f"B{n}", "geometry": "arc" if n < 8 else "pipe"} for n in range(16)]
    ring = load_ring(write_ring(tmp_path, bpms, geometries=geometries, limits={"saturation": 20000}))
    simulator = Simulator(ring, Options(controls={"SWEEP_X": 5, "SWEEP_Y": 3}))
    orbits, currents = [], []
    for frame in range(1300):
        simulator.send_frame(STAMP + frame * 10**8)
        orbits.append(read(simulator, "T:SIM:ORBIT:XY").reshape(2, -1))
        currents.append(read(simulator, "T:SIM:DCCT"))
        assert max(four(simulator, f"RAW:{name}:").max() for name in ring.names) < 20000
    x, y = np.transpose(orbits, (1, 2, 0))
    assert all(bpm.map.trusted(x[index], y[index]).all() for index, bpm in enumerate(ring.bpms))
    np.testing.assert_allclose(np.ptp([x[:8], y[:8]], axis=2), [[10] * 8, [6] * 8], atol=0.15)
    assert np.abs(x[8:]).max() > 6
    assert np.count_nonzero(np.diff(currents) > 0) == 1
    assert 81 < min(currents) < 83 < 99.9 < max(currents) <= 100


def test_a_sweep_gives_the_true_gains_from_scalars_alone(tmp_path):
    ring = write_ring(tmp_path, ["A"], {"noise": 9}, geometries={"pipe": {"preset": "cesr-arc"}})
    controls = {"PRETZEL": 0, "SWEEP_X": 5, "SWEEP_Y": 3}
    simulator = Simulator(load_ring(ring), Options(gain_error=0.04, controls=controls))
    raw = [simulator.send_frame(STAMP + frame * 10**8) or four(simulator, "RAW:A:") for frame in range(600)]
    true = read(simulator, "T:SIM:A:GAINS")
    assert np.ptp(true) > 0.02
    np.testing.assert_allclose(gains_from_beam(simulator.bpms[0].map, raw).gains, true / true[0], rtol=0.002)


@pytest.mark.parametrize("part", [(1, 1), (2, 4)])
def test_a_ring_of_mixed_wiring_gets_every_pv_it_names(part):
    ring = load_ring(Path(__file__).parents[1] / "samples" / "ring-format-1.yaml")
    simulator = Simulator(ring, Options(part=part, turns=8))
    simulator.send_frame(STAMP)
    simulator.send_lockin(STAMP)
    asyncio.run(simulator.send_record(STAMP))
    for bpm in simulator.bpms:
        for name in (*bpm.signals, *(bpm.turns or ()), *bpm.lockin[0].names, *bpm.lockin[1].names):
            assert np.isfinite(find_channel(simulator.store, name).read()).all()
    assert (find_channel(simulator.store, "SHAKER:X") is None) == (part[0] > 1)


def test_a_ring_of_waveforms_alone_has_a_true_orbit_even_on_an_integer_tune(tmp_path):
    ring = write_ring(tmp_path, ["A"], {"signals": None, "turns": TURNS}, optics={"tune_x": 0, "tune_y": 3})
    controls = {"SHAKER_X": 0, "SHAKER_Y": 0, "KICK_X": 0.001}
    simulator = Simulator(load_ring(ring), Options(gain_error=0, controls=controls))
    asyncio.run(simulator.send_record(STAMP))
    x, y, q = (read(simulator, f"T:SIM:ORBIT:{key}") for key in "XYQ")
    np.testing.assert_allclose(
        four(simulator, "RAW:A:TBT:").mean(axis=0), q * round_pipe_signals(x, y)[0], 1e-4
    )
    assert np.isnan(read(simulator, "T:SIM:OPTICS:PHASE_X")).all()
