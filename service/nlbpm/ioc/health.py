"""The iocStats PVs, and the rate and latency of frames."""

import os
import platform
import resource
import socket
import statistics
import time
from collections import deque

import psutil

from nlbpm import __version__
from nlbpm.ca.server import Server
from nlbpm.ioc.outputs import INVALID, NO_ALARM, Outputs

_BEATS_BETWEEN_HOST_READINGS = 5


def _time_of_day() -> str:
    return time.strftime("%m/%d/%Y %H:%M:%S")


class Health:
    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self._process = psutil.Process()
        self._started_at = self._beat_at = time.monotonic()
        self._beats = self._frames = 0
        self._latencies: deque[float] = deque(maxlen=4096)
        # Slow frames are counted over several of their periods.
        self._window = 4 * outputs.ring.orbit_timing.period
        self._history: deque[tuple[float, int]] = deque()  # when a frame came, and which one it was
        self._frame_at = -float("inf")
        for suffix, value in {
            "STARTTOD": _time_of_day(),
            "HOSTNAME": socket.gethostname(),
            "KERNEL_VERS": f"{platform.system()} {platform.release()} {platform.machine()}",
            "EPICS_VERS": f"nlbpm {__version__} on caproto",
            "VERSION": __version__,
            "ENGINEER": os.environ.get("ENGINEER", ""),
            "LOCATION": os.environ.get("LOCATION", ""),
            "PROCESS_ID": os.getpid(),
            "PARENT_ID": os.getppid(),
            "RECORD_CNT": len(outputs.store.specs),
            "CPU_CNT": os.cpu_count() or 1,
            "APP_DIR": str(outputs.ring.path.parent),
            "ST_SCRIPT": str(outputs.ring.path),
        }.items():
            outputs.post(suffix, value)

    def count_frame(self, opened_at: float) -> None:
        now = time.monotonic()
        self._frames += 1
        if now - self._frame_at > max(
            self._window, 1.0
        ):  # The time before the first frame is no part of a rate.
            self._history = deque([(now, self._frames)])
        self._frame_at = now
        self._latencies.append(self._frame_at - opened_at)

    def beat(self, server: Server) -> None:
        """Called once a second."""
        post, now = self._outputs.post, time.monotonic()
        rate = self._frame_rate(now)
        post("FRAME_RATE", rate or 0.0, INVALID if rate is None else NO_ALARM)
        if self._latencies or now - self._frame_at > self._window:
            alarm, latencies = (NO_ALARM, self._latencies) if self._latencies else (INVALID, [float("nan")])
            post("LATENCY", statistics.median(latencies), alarm)
            post("LATENCY_MAX", max(latencies), alarm)
            self._latencies.clear()
        days, seconds = divmod(int(now - self._started_at), 86400)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        post("UPTIME", f"{days} day{'s' * (days > 1)}, {clock}" if days else clock)
        post("TOD", _time_of_day())
        post("HEARTBEAT", self._beats)
        post("CA_CLNT_CNT", len(server.sessions))
        post("CA_CONN_CNT", sum(len(session.channels) for session in server.sessions))
        if self._beats % _BEATS_BETWEEN_HOST_READINGS == 0:
            self._read_host()
        self._beats += 1

    def _frame_rate(self, now: float) -> float | None:
        """None until there has been time to measure one."""
        window, history = max(self._window, 1.0), self._history
        if now - max(self._frame_at, self._started_at) > window:
            return 0.0
        if not history or history[0][1] == self._frames:
            return None
        while (
            len(history) > 1
            and self._frame_at - history[1][0] >= self._window
            and history[1][1] < self._frames
        ):
            history.popleft()
        since, frames = history[0]
        history.append((self._frame_at, self._frames))
        return (self._frames - frames) / max(self._frame_at - since, 1e-6)

    def _read_host(self) -> None:
        limit = min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] % 2**64, 2**31 - 1)
        alarm = NO_ALARM
        try:
            memory, descriptors = psutil.virtual_memory(), self._process.num_fds()
            values = [self._process.cpu_percent() / (os.cpu_count() or 1), psutil.cpu_percent()]
            values += [self._process.memory_info().rss, memory.available, memory.total]
            values += [descriptors, limit, limit - descriptors]
        except (OSError, psutil.Error):  # Out of descriptors, or /proc is hidden.
            values, alarm = [0] * 8, INVALID
        names = (
            "IOC_CPU_LOAD",
            "SYS_CPU_LOAD",
            "MEM_USED",
            "MEM_FREE",
            "MEM_MAX",
            "FD_CNT",
            "FD_MAX",
            "FD_FREE",
        )
        for suffix, value in zip(names, values, strict=True):
            self._outputs.post(suffix, value, alarm)
