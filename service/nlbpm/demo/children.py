"""Child processes and their temporary folder, none of which outlives this process, however it ends."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

_GRACE_SECONDS = 2.0
_LOG_LINES_SHOWN = 15
# It leads the children's process group and waits for its input to close, which even SIGKILL of the parent does.
_GUARDIAN = """
import os, shutil, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGHUP, signal.SIG_IGN)
if not sys.stdin.read():
    os.killpg(0, signal.SIGTERM)
    time.sleep(0.5)
shutil.rmtree(sys.argv[1], ignore_errors=True)
os.killpg(0, signal.SIGKILL)
"""


class Children:
    """In a process group of their own, so that Ctrl-C reaches only the parent, which stops them in order."""

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="nlbpm-demo-"))
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        command = [sys.executable, "-I", "-S", "-c", _GUARDIAN, str(self.folder)]
        self._guardian = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0
        )
        return self

    def __exit__(self, *_: object) -> None:
        for child in reversed(self._running.values()):
            child.terminate()
        for child in self._running.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_GRACE_SECONDS)
            child.kill()
            child.wait()
        self._guardian.communicate(b"stopped")
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self, name: str, command: Sequence[str], epics: Mapping[str, str]) -> None:
        """`epics` takes the place of all the user's EPICS variables."""
        kept = {key: value for key, value in os.environ.items() if not key.startswith(("EPICS_", "NOTIFY_"))}
        with (self.folder / f"{name}.log").open("wb") as log:
            self._running[name] = subprocess.Popen(
                command,
                env={**kept, **epics},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._guardian.pid,
            )

    def ended(self) -> dict[str, int]:
        """The exit code of each that has ended."""
        return {name: code for name, child in self._running.items() if (code := child.poll()) is not None}

    def last_words(self, name: str) -> str:
        lines = (self.folder / f"{name}.log").read_text(errors="replace").splitlines()
        return "".join(
            f"\n  {line}" for line in lines[-_LOG_LINES_SHOWN:] if not line.startswith(("export", "#"))
        )
