"""A real PyDM in a process of its own, with no display."""

import json
import subprocess
import sys
import time
from pathlib import Path

from nlbpm.loopback import loopback_environment
from support.processes import Process, wait_for


class Console(Process):
    def __init__(self, screen, ports):
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("console_main.py"),
            screen,
        ]
        environment = loopback_environment(ports) | {"QT_QPA_PLATFORM": "offscreen"}
        super().__init__(command, screen.with_suffix(".log"), environment, stdout=subprocess.PIPE)

    def do(self, name, *arguments):
        self.popen.stdin.write(json.dumps([name, arguments]).encode() + b"\n")
        self.popen.stdin.flush()
        line = self.popen.stdout.readline()
        assert line and b'"failed"' not in line, f"{line}\n{self.log}"
        return json.loads(line)

    def wait_to_see(self, condition):
        """The first view that meets the condition, which may take for granted what is not there yet."""
        views = []

        def seen():
            time.sleep(0.1 if views else 0)  # A look redraws the whole window.
            views.append(self.do("look"))
            try:
                return condition(views[-1]) and views[-1]
            except (KeyError, IndexError):
                return False

        return wait_for(seen, lambda: f"another view than {views[-1]}\n{self.log}")
