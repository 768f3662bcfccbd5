"""Each ring file in config/, served by the simulator and measured by the IOC."""

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.demo.ring import write_demo_ring
from nlbpm.simulator.app import Simulator
from nlbpm.simulator.options import Options
from support.simulated import CONFIG, example_ring, same_stamp, simulate

RAW_NAMES = {
    "cesr.yaml": ["RAW:12W:B1", "RAW:00E:TBT4"],
    "lockin.yaml": ["BPM01:H:PHASE1", "BPM12:V:Q4", "SHAKER:H:FREQ"],
}
# These run against EPICS base records in tests/ioc/test_real_drivers.py.
REAL_DRIVERS = (
    "sirius.yaml",
    "nsls2.yaml",
    "libera.yaml",
    "libera-triggered.yaml",
    "libera-post-mortem.yaml",
)
POSITION_LIMIT = 0.025  # mm rms; noise alone leaves about 0.01 in CESR's BPMs
PHASE_LIMIT = 0.003  # rad rms


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def measured_and_true(client, name):
    monitors = client.monitor(name), client.monitor(f"SIM:{name}")
    return same_stamp(*monitors, where=lambda measured, _: np.isfinite(measured.values).all())


def test_every_example_is_run():
    assert {path.name for path in CONFIG.glob("*.yaml")} == {*RAW_NAMES, *REAL_DRIVERS, "cesr-gains.yaml"}


@pytest.mark.parametrize("name", REAL_DRIVERS)
def test_the_simulator_serves_all_that_a_drivers_ring_file_reads(name):
    ring = load_ring(CONFIG / name)
    served = Simulator(ring, Options()).store.index.keys()
    assert {pv for bpm in ring.bpms for pv in bpm.inputs + bpm.followed} <= served


def test_cesr_is_the_demos_ring(tmp_path):
    write_demo_ring(tmp_path)
    for name in ("cesr.yaml", "cesr-gains.yaml"):
        assert (CONFIG / name).read_text() == (tmp_path / name).read_text(), (
            "run python -m nlbpm.demo.ring config"
        )


@pytest.mark.parametrize("name", RAW_NAMES)
def test_the_ioc_finds_the_truth(rig, name):
    path = example_ring(rig.folder, name)
    ring = load_ring(path)
    tunes = [tune % 1 + 0.004 for tune in (ring.optics.tune_x, ring.optics.tune_y)] if ring.optics else []
    detuned = [f"--set=TUNE_{plane}={tune}" for plane, tune in zip("XY", tunes, strict=False)]
    simulator = simulate(rig, path, "--gain-error", 0, *detuned, wait=False)
    ioc = rig.ioc(path, [simulator.port])
    simulator.wait_for_log("serving")
    rig.client(simulator, prefix="").connect(*RAW_NAMES[name])
    client = rig.client(simulator, ioc, prefix=ring.prefix)

    measured, true = measured_and_true(client, "ORBIT:XY")
    assert np.abs(true.values).max() > 5
    assert rms(measured.values - true.values) < POSITION_LIMIT
    if tunes:
        kinds = ("OPTICS:PHASE_X", "OPTICS:PHASE_Y", "SIM:OPTICS:PHASE_X", "SIM:OPTICS:PHASE_Y")
        phases = same_stamp(*map(client.monitor, kinds), where=lambda x, y, *_: x.severity == y.severity == 0)
        measured, true = np.reshape([reply.values for reply in phases], (2, -1))
        assert rms(np.angle(np.exp(1j * (measured - true)))) < PHASE_LIMIT
        assert [client.get(f"OPTICS:TUNE_{plane}").value for plane in "XY"] == pytest.approx(tunes, abs=1e-5)


def test_the_sectors_of_the_large_ring_join_by_timestamp(rig):
    paths = sorted(example_ring(rig.folder, "large-ring").glob("*.yaml"))
    simulators = [simulate(rig, path, "--gain-error", 0, wait=False) for path in paths]
    iocs = [rig.ioc(path, [each.port], wait=False) for path, each in zip(paths, simulators, strict=True)]
    for server in simulators + iocs:
        server.wait_for_log("serving")
    client = rig.client(*simulators, *iocs, prefix="LARGE:")
    monitors = [client.monitor(f"S{sector}:{kind}ORBIT:XY") for kind in ("", "SIM:") for sector in "1234"]
    frame = same_stamp(*monitors, where=lambda *replies: all(reply.severity == 0 for reply in replies))
    measured, true = np.reshape([reply.values for reply in frame], (2, 2000))
    assert rms(measured - true) < POSITION_LIMIT
    assert len({name for sector in "1234" for name in client.get(f"S{sector}:NAMES").values}) == 1000
