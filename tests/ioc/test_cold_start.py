"""Frames are served while the kernels of shots are still being compiled."""

import sys

import numpy as np
import pytest

from nlbpm.ca.protocol import host_stamp
from support.libca import INVALID, NO_ALARM
from support.live import REPLAYED, TURNS, button_inputs, write_ring
from support.round_pipe import round_pipe_signals

# `nlbpm run`, whose compiling for shots lasts until it reads a line.
SLOW_TO_COMPILE = """
import sys
from nlbpm.cli.main import main
from nlbpm.ioc import compiling

compiling.compile_frames_first = lambda ring: sys.stdin.readline
sys.exit(main())
"""


def test_the_orbit_comes_first_and_a_shot_that_is_triggered_meanwhile_is_served_later(rig):
    x = 2 + np.cos(np.arange(64))
    shot = button_inputs("a", 1e7 * round_pipe_signals(x, 0 * x)[None], TURNS)
    frames = rig.base(button_inputs("a", 1e7 * round_pipe_signals(np.ones(1), np.zeros(1))), wait=False)
    turns = rig.base(shot, kind="DOUBLE", mute=True, wait=False)
    ring = write_ring(rig.folder, ["a"], {"turns": TURNS, "turns_rate": "triggered"}, watch=REPLAYED)
    ioc = rig.ioc(
        ring, [frames.port, turns.port], command=[sys.executable, "-c", SLOW_TO_COMPILE], wait=False
    )
    ioc.wait_for_log("shots wait")
    ca = rig.client(ioc)
    ca.wait_until("INPUTS_MISSING", lambda reply: reply.value == 0)

    turns.fire({name: each[0] for name, each in shot.items()}, stamp := host_stamp())
    orbit = ca.wait_until(
        "a:X", lambda reply: reply.severity == NO_ALARM and reply.stamp > stamp + 300_000_000
    )
    assert orbit.value == pytest.approx(1, abs=1e-3)
    assert ca.get("a:TBT:X").severity == INVALID
    assert "serving" not in ioc.log

    ioc.popen.stdin.close()
    ioc.wait_for_log("serving")
    served = ca.wait_until("a:TBT:X", lambda reply: reply.severity == NO_ALARM)
    assert (served.values, served.stamp) == (pytest.approx(x, abs=1e-3), stamp)
