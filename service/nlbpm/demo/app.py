"""The demo from start to end."""

import asyncio
import shlex
import sys
import sysconfig
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.sinks import ArraySink
from nlbpm.demo.children import Children
from nlbpm.demo.ring import BPM_NAMES, LINEAR_PREFIX, PREFIX, write_demo_ring, write_linear_ring
from nlbpm.demo.summary import Summary
from nlbpm.loopback import free_port, loopback_environment

_NLBPM = (sys.executable, "-m", "nlbpm")
_VIEWER = "viewer"
_LONGEST_START = 600.0  # with everything to compile, on a slow and busy host
_LONGEST_WAIT_FOR_DATA = 30.0
_POLL_SECONDS = 0.05


class DemoError(Exception):
    """A child died, or no data came."""


class _WindowClosedError(Exception):
    pass


class Demo:
    """An IOC serves phases in one mode at a time, so a second one stays in linear mode for comparison."""

    def __init__(self, children: Children) -> None:
        self.ring_path = write_demo_ring(children.folder)
        self._children = children
        ports: set[int] = set()
        while len(ports) < 3:
            ports.add(free_port())
        self._ports = dict(zip(("simulator", "IOC", "linear IOC"), ports, strict=True))
        self._for_clients = loopback_environment(self._ports.values())
        self._summary = Summary([PREFIX, LINEAR_PREFIX], f"{PREFIX}SIM:")

    async def run(self, seconds: float, viewer: Sequence[str] | None) -> None:
        """Until `seconds` after the first data, or until the viewer's window closes."""
        summary = self._summary
        print(f"Starting a simulated ring of {len(BPM_NAMES)} BPMs and the IOC, on loopback only.")
        print("The first start solves the maps and compiles the fit, which can take a minute.", flush=True)
        self._start("simulator", "simulate", self.ring_path)
        self._start("IOC", "run", self.ring_path)
        sink = ArraySink(summary.take, 2 * len(BPM_NAMES), numeric=False)
        with Client(summary.names, sink, ClientSettings.from_environment(self._for_clients)) as client:
            try:
                await self._expect(lambda: client.links[0].connected, _LONGEST_START, "the IOC did not start")
                # Only now, when it finds everything compiled.
                self._start("linear IOC", "run", write_linear_ring(self.ring_path))
                await self._expect(
                    lambda: all(link.connected for link in client.links),
                    _LONGEST_START,
                    "not all PVs connected",
                )
                await self._expect(lambda: summary.has_data, _LONGEST_WAIT_FOR_DATA, "no data came")
                if viewer:
                    self._children.start(_VIEWER, viewer, self._for_clients)
                print(self._instructions())
                await self._show(seconds)
            except _WindowClosedError:
                return

    def _start(self, name: str, command: str, ring: Path) -> None:
        epics = loopback_environment([self._ports["simulator"]], self._ports[name])
        self._children.start(name, [*_NLBPM, command, str(ring), "--quiet"], epics)

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        until = time.monotonic() + seconds
        while True:
            for name, code in self._children.ended().items():
                if name == _VIEWER and code == 0:
                    raise _WindowClosedError
                how = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
                raise DemoError(f"the {name} {how}{self._children.last_words(name)}")
            if condition() or time.monotonic() >= until:
                return condition()
            await asyncio.sleep(_POLL_SECONDS)

    async def _expect(self, condition: Callable[[], bool], seconds: float, failure: str) -> None:
        if not await self._wait(condition, seconds):
            raise DemoError(f"{failure} in {seconds:g} s{self._children.last_words('IOC')}")

    async def _show(self, seconds: float) -> None:
        end, redraw = time.monotonic() + seconds, ""
        while True:
            lines = self._summary.lines()
            if (
                sys.stdout.isatty()
            ):  # With wrapping off, so that a narrow window does not lose count of lines.
                print(redraw + "\x1b[?7l" + "\n".join(lines) + "\x1b[?7h", flush=True)
                redraw = f"\x1b[{len(lines)}F\x1b[J"
            else:
                print("\n".join(lines), flush=True)
            await self._wait(lambda: False, min(1.0, end - time.monotonic()))
            if time.monotonic() >= end:
                return

    def _instructions(self) -> str:
        variables = ("EPICS_CA_AUTO_ADDR_LIST", "EPICS_CA_ADDR_LIST")
        exports = " ".join(f"{name}={shlex.quote(self._for_clients[name])}" for name in variables)
        get, put = (_caproto_tool(verb) for verb in ("get", "put"))
        bpm = BPM_NAMES[12]
        return (
            "\nRead and switch the PVs from another terminal, with these or any EPICS tools:\n\n"
            f"  export {exports}\n"
            f"  {get} {PREFIX}{bpm}:X {PREFIX}{bpm}:PHASE_X {PREFIX}{bpm}:STATUS\n"
            f"  {put} {PREFIX}MODE linear\n"
            f"  {put} {PREFIX}MODE nonlinear\n"
            f"  {put} {PREFIX}SIM:PRETZEL 20\n"
            f"  {put} {PREFIX}SIM:{bpm}:FAULT DEAD_BUTTON\n\n"
            f"A second IOC, {LINEAR_PREFIX}*, stays in linear mode for comparison. Ctrl-C ends the demo.\n"
        )


def _caproto_tool(verb: str) -> str:
    """By its whole path, since the other terminal has no environment activated."""
    script = Path(sysconfig.get_path("scripts"), f"caproto-{verb}")
    words = [str(script)] if script.exists() else [sys.executable, "-m", f"caproto.commandline.{verb}"]
    return shlex.join([*words, "--no-repeater"])
