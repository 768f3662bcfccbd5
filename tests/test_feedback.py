"""The program in docs/how-to/feedback.md, run as it stands against the simulator and the IOC."""

import re
import sys
from pathlib import Path

import numpy as np

from nlbpm.loopback import loopback_environment
from support.live import write_ring
from support.processes import wait_for
from support.simulated import simulate

PAGE = Path(__file__).parents[1] / "docs/how-to/feedback.md"
NAMES = [f"B{number}" for number in range(20)]


def test_it_converges_and_holds_still_without_a_valid_orbit(rig):
    # With `zero`, only ORBIT:VALID tells the program that a position is false.
    ring = write_ring(rig.folder, NAMES, {"rate": 25, "noise": 0.1}, invalid_value="zero")
    simulator = simulate(rig, ring, "--set", "JITTER=0", "--gain-error", 0)
    ioc = rig.ioc(ring, [simulator.port])
    client = rig.client(simulator, ioc)
    client.wait_until("ORBIT:VALID", lambda reply: reply.values.all())
    truth = client.monitor("SIM:ORBIT:XY")
    start = truth[-1].values
    response = np.reshape([client.get(f"SIM:RESPONSE_{plane}").values for plane in "XY"], (2, len(NAMES), -1))
    program = rig.folder / "feedback.py"
    program.write_text(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    ports = loopback_environment([simulator.port, ioc.port])
    feedback = rig.process([sys.executable, program, "T:"], "feedback", ports)
    feedback.wait_for_log("correcting at 20 BPMs")

    def next_orbits(count):
        seen = len(truth)
        wait_for(lambda: len(truth) >= seen + count)
        return np.array([update.values - start for update in truth[seen : seen + count]])

    client.put("SIM:B7:FAULT", "NAN")
    feedback.wait_for_log("holding", count=feedback.log.count("holding") + 3)
    client.put("SIM:KICK_X", 0.1)
    client.put("SIM:KICK_Y", -0.05)
    held = next_orbits(12)[2:]
    assert np.ptp(held, axis=0).max() == 0
    disturbed = held[0].reshape(2, -1)
    best = [each - r @ np.linalg.lstsq(r, each)[0] for r, each in zip(response, disturbed, strict=True)]
    assert (np.linalg.norm(best, axis=1) < 0.3 * np.linalg.norm(disturbed, axis=1)).all()

    client.put("SIM:B7:FAULT", "NONE")
    wait_for(lambda: np.abs(truth[-1].values - start - np.ravel(best)).max() < 0.002, lambda: feedback.log)

    # The IOC vanishes while a large error is being worked off.
    client.put("SIM:KICK_X", -0.1)
    next_orbits(3)
    ioc.kill()
    wait_for(lambda: np.ptp(next_orbits(15), axis=0).max() == 0, "the correctors to rest", timeout=10)
    assert np.abs(truth[-1].values - start).max() < 2 * np.abs(disturbed).max()
    assert feedback.popen.poll() is None, feedback.log
