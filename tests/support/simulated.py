"""`nlbpm simulate` as a child process, and the IOC's values beside the truth of the same timestamp."""

import shutil
from pathlib import Path

from nlbpm.loopback import free_port
from support.processes import NLBPM, wait_for

CONFIG = Path(__file__).parents[2] / "config"


def example_ring(folder, name):
    """A copy of a ring in config/, so that the IOC's state stays out of the checkout."""
    shutil.copytree(CONFIG, folder / "config", ignore=shutil.ignore_patterns("state"), dirs_exist_ok=True)
    return folder / "config" / name


def simulate(rig, ring, *options, port=None, env=None, wait=True):
    port = port or free_port()
    command = [*NLBPM, "simulate", ring, "--port", port, *options]
    simulator = rig.process(command, f"simulator-{port}", env)
    simulator.port = port
    if wait:
        simulator.wait_for_log("serving")
    return simulator


def same_stamp(*monitors, where=lambda *replies: True):
    """One update from each monitor, all of one timestamp, that came after this call and meet the condition."""
    starts = [len(updates) for updates in monitors]

    def find():
        found = [
            {u.stamp: u for u in updates[start:]} for updates, start in zip(monitors, starts, strict=True)
        ]
        groups = ([each[stamp] for each in found] for stamp in found[0] if all(stamp in f for f in found))
        return next((group for group in groups if where(*group)), None)

    return wait_for(find, lambda: f"updates of one timestamp; the last are {[m[-1] for m in monitors]}")
