"""A real EPICS base IOC that plays BPM electronics. Run as a script by `support.base_ioc`.

Frame k is posted at monotonic time k·period with the timestamp epoch + k·period, so that separate IOCs share one
clock, as under a timing system. Each line of standard input is one JSON command.
"""

import ctypes
import json
import os
import select
import sys
import time
from array import array
from importlib import import_module, util
from pathlib import Path

# The libraries are found by setuptools_dso.runtime. Its package would also load all of setuptools, which is
# three quarters of a start, and the tests start hundreds.
sys.modules["setuptools_dso"] = util.module_from_spec(util.find_spec("setuptools_dso"))
sys.modules["setuptools_dso"].find_dso = import_module("setuptools_dso.runtime").find_dso
ioc = import_module("epicscorelibs.ioc")

DBR_STRING, DBR_DOUBLE = 0, 10


class Address(ctypes.Structure):
    _fields_ = (("record", ctypes.c_void_p), ("field", ctypes.c_void_p), ("rest", ctypes.c_char * 64))


def address(name):
    found = Address()
    assert ioc.dbCore.dbNameToAddr(name.encode(), ctypes.byref(found)) == 0, name
    return found


class Input:
    def __init__(self, name, frames):
        self.name, self.value = name, address(name)
        self.time = (ctypes.c_uint32 * 2).from_address(address(f"{name}.TIME").field)
        self.shift, self.stamp, self.mute, self.every = 0, None, False, 1
        self.frames = frames

    def post(self, frame, stamp):
        if not self.mute and frame % self.every == 0:
            self.time[:] = divmod(stamp + self.shift if self.stamp is None else self.stamp, 10**9)
            values = self.frames[frame % len(self.frames)]
            data = array("d", values if isinstance(values, list) else [values])
            pointer, count = data.buffer_info()
            ioc.dbCore.dbPutField(
                ctypes.byref(self.value), DBR_DOUBLE, ctypes.c_void_p(pointer or id(data)), count
            )


def obey(command, inputs, setup):
    setup.update(command.get("setup", {}))
    for name, changes in command.get("inputs", {}).items():
        vars(inputs[name]).update(changes)
    for name, values in command.get("fire", {}).items():
        Input(name, [values]).post(0, command["stamp"])
    for name, text in command.get("fields", {}).items():
        ioc.dbCore.dbPutField(ctypes.byref(address(name)), DBR_STRING, text.encode().ljust(40, b"\0"), 1)


def main():
    setup = json.loads(Path(sys.argv[1]).read_text())
    ioc.start_ioc(database=setup["database"])
    inputs = {name: Input(name, frames) for name, frames in setup["inputs"].items()}
    print("base is ready", flush=True)
    frame, pending = 0, b""
    while True:
        period = setup["period"]
        now = time.monotonic_ns()
        # Electronics skip no frame when their IOC is held up for a moment.
        due = frame + period if now - frame < 500_000_000 + period else now - now % period
        while select.select([0], [], [], max(due + setup.get("delay", 0) - time.monotonic_ns(), 0) / 1e9)[0]:
            if not (data := os.read(0, 1 << 20)):
                os._exit(0)
            *lines, pending = (pending + data).split(b"\n")
            for line in lines:
                obey(json.loads(line), inputs, setup)
                print("obeyed", flush=True)
        frame = due
        for each in inputs.values():
            each.post(frame // period, setup["epoch"] + frame)


main()
