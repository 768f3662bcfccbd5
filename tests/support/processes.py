"""Child processes that are always stopped, by their own ids, and waiting on a condition."""

import contextlib
import os
import signal
import subprocess
import sys
import time

NLBPM = [sys.executable, "-m", "nlbpm"]


def wait_for(condition, what="the condition", timeout=30.0):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what() if callable(what) else what}")
        time.sleep(0.01)
    return result


class Process:
    """Its output goes to a file, and its input stays open."""

    def __init__(self, command, log_path, env=None, **options):
        self.log_path = log_path
        with log_path.open("wb") as log:
            options = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log, **options}
            self.popen = subprocess.Popen(
                [str(word) for word in command], env=os.environ | (env or {}), **options
            )
        self.pid = self.popen.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text, timeout=150.0, count=1):
        def found():
            ended = self.popen.poll() is not None
            logged = self.log.count(text) >= count
            assert logged or not ended, f"it exited with {self.popen.returncode}:\n{self.log}"
            return logged

        wait_for(found, lambda: f"{text!r} in:\n{self.log}", timeout)

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.popen.wait()
        for pipe in (self.popen.stdin, self.popen.stdout, self.popen.stderr):
            if pipe is not None:
                with contextlib.suppress(BrokenPipeError):
                    pipe.close()
