"""A ring file, `nlbpm run` on it, and a libca client of that IOC."""

from contextlib import ExitStack

import yaml

from nlbpm.loopback import free_port, loopback_environment
from support.base_ioc import BaseIoc
from support.libca import Libca
from support.processes import NLBPM, Process

SIGNALS = [f"RAW:$(NAME):{button}" for button in "1234"]
TURNS = [f"RAW:$(NAME):TBT:{button}" for button in "1234"]

# For a ring with `noise` whose upstream sends one reading again and again, which the watch would call STALE.
REPLAYED = {"repeats": False}


def write_ring(folder, names, inputs=None, **keys):
    """Round pipes of radius 12 mm, wired in the paper's order. A name may be a dict of that BPM's keys."""
    bpms = [{"geometry": "pipe", **(name if isinstance(name, dict) else {"name": name})} for name in names]
    inputs = {"button_order": "paper", "rate": 10, "signals": SIGNALS, **(inputs or {})}
    ring = {
        "format": 1,
        "prefix": "T:",
        "geometries": {"pipe": {"preset": "sirius-ring"}},
        "inputs": {key: value for key, value in inputs.items() if value is not None},
        "bpms": bpms,
        **keys,
    }
    (folder / "ring.yaml").write_text(yaml.safe_dump(ring))
    return folder / "ring.yaml"


def button_inputs(name, signals, templates=SIGNALS):
    """One BPM's inputs for a `BaseIoc`, from (frames, 4) or (frames, turns, 4) signals."""
    return {
        template.replace("$(NAME)", name): signals[..., button] for button, template in enumerate(templates)
    }


class Rig(ExitStack):
    """Starts things in one folder, and stops them all at the end."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def base(self, inputs, **options):
        return self.enter_context(BaseIoc(self.folder, inputs, **options))

    def process(self, command, name, env=None, **options):
        return self.enter_context(Process(command, self.folder / f"{name}.log", env, **options))

    def ioc(self, ring, search, port=None, env=None, command=NLBPM, wait=True):
        port = port or free_port()
        environment = loopback_environment(search, port) | (env or {})
        ioc = self.process([*command, "run", ring], f"ioc-{port}", environment)
        ioc.port = port
        if wait:
            ioc.wait_for_log("serving")
        return ioc

    def client(self, *servers, prefix="T:"):
        return self.enter_context(Libca([server.port for server in servers], prefix))
