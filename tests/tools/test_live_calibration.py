"""The whole round: true gains in the simulator, calibrate, RELOAD, and the residual falls to the noise."""

import csv

import numpy as np
import pytest
import yaml

from nlbpm.config.gains import read_gains
from nlbpm.loopback import loopback_environment
from support.commands import nlbpm
from support.live import SIGNALS, TURNS, write_ring
from support.processes import wait_for
from support.simulated import simulate

CESR_ORDER = ["-x+y", "-x-y", "+x-y", "+x+y"]
NOISE_RESIDUAL = 9 / 16384
INPUTS = {"button_order": CESR_ORDER, "noise": 9, "rate": 10, "turns_rate": 2, "turns": TURNS}


def start(rig, monkeypatch, truth, inputs, *controls):
    names = list(truth)
    ring = write_ring(
        rig.folder, names, inputs, geometries={"pipe": {"preset": "cesr-arc"}}, gains="gains.yaml"
    )
    (rig.folder / "true.yaml").write_text(yaml.safe_dump({"gains": truth}))
    settings = [word for control in controls for word in ("--set", control)]
    simulator = simulate(rig, ring, "--gains", rig.folder / "true.yaml", *settings)
    for name, value in loopback_environment([simulator.port]).items():
        monkeypatch.setenv(name, value)
    return ring, simulator


def assert_gains(ring, truth, rtol):
    found = read_gains(ring.with_name("gains.yaml"), None)
    assert list(found) == list(truth)
    true = np.array(list(truth.values()))
    np.testing.assert_allclose(list(found.values()), true / true[:, [1]], rtol=rtol)


def generated(count):
    gains = np.random.default_rng(0).normal(1, 0.037, (count, 4))
    return {f"B{number}": four for number, four in enumerate(gains.tolist())}


@pytest.fixture(params=["generated", "CESR's of 2012"])
def truth(request, real_data):
    if request.param == "generated":
        return generated(20)
    _, *rows = csv.reader(real_data("cesr-gains-2012.csv").read_text().splitlines())
    gains = np.array([row[1:] for row in rows], float)
    return {f"B{number}": four for number, four in enumerate((gains / gains.mean(axis=1)[:, None]).tolist())}


def test_the_residual_falls_to_the_noise(rig, monkeypatch, truth):
    ring, simulator = start(rig, monkeypatch, truth, INPUTS, "SHAKER_X=5", "SHAKER_Y=3", "PRETZEL=5")
    ring.with_name("gains.yaml").write_text("format: 1\ngains:\n")
    client = rig.client(rig.ioc(ring, [simulator.port]))

    def residual():
        updates = client.monitor("ORBIT:RESIDUAL")
        wait_for(lambda: sum(np.isfinite(update.values).all() for update in updates[1:]) >= 10, "ten orbits")
        return np.sqrt(np.nanmean([update.values**2 for update in updates[1:]]))

    assert residual() > 30 * NOISE_RESIDUAL
    assert nlbpm("calibrate", "beam", ring, "--live", "--dry-run").code == 0
    # With the default 4 shots, noise alone often puts one of CESR's 345 free gains over the bound.
    ran = nlbpm("calibrate", "beam", ring, "--live", "--count", 16)
    assert ran.code == 0, ran.err
    assert_gains(ring, truth, 1e-3)
    client.put("RELOAD", 1)
    assert residual() == pytest.approx(NOISE_RESIDUAL, rel=0.3)


def test_a_record_file_gives_each_pv_its_gain_even_after_the_order_was_mended(rig, monkeypatch):
    truth, inputs = generated(3), {**INPUTS, "rate": 200, "turns": None}
    ring, _ = start(rig, monkeypatch, truth, inputs, "SWEEP_X=8", "SWEEP_Y=5", "PRETZEL=0")
    ran = nlbpm("calibrate", "beam", ring, "--live", "--count", 150)
    assert ran.code == 0, ran.err
    assert_gains(ring, truth, 3e-3)

    right = ring.read_text()
    ring.write_text(
        yaml.safe_dump(
            yaml.safe_load(right) | {"inputs": {**inputs, "signals": SIGNALS, "button_order": "paper"}}
        )
    )
    record = rig.folder / "sweep.npz"
    assert nlbpm("record", ring, "-o", record, "-n", 150, "--settings", "files").code == 0
    ring.with_name("gains.yaml").unlink()
    assert nlbpm("calibrate", "beam", ring, record).code == 1
    ring.write_text(right)
    assert nlbpm("calibrate", "beam", ring, record).code == 0
    assert_gains(ring, truth, 3e-3)
