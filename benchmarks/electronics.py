"""Raw PVs for the benchmarks, as cheap as they can be made, and the ring file that names them.

As a script it serves waveforms: `electronics.py BPMS TURNS RATE`.
"""

import asyncio
import itertools
import signal
import sys
import time
from contextlib import ExitStack

import numpy as np
import yaml

import nlbpm
from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.protocol import Kind, host_stamp
from nlbpm.ca.server import Server
from nlbpm.ca.store import PvSpec, Store
from nlbpm.loopback import HOST, free_port

COUNTS, NOISE, TUNES = 16384, 9.0, (0.556, 0.637)
GAIN_ERRORS = 0.04  # rms
_DIFFERENT_FRAMES = 64
_SHORTEST_TIMER = (
    400e-6  # seconds; at higher rates, a timer's turns of the loop would take up the sender's core
)
_OVERSLEEP = 50e-6  # Linux's timer slack
_CALM = np.zeros(1, np.int64)


def geometry(bpm):
    return "cesr-ip" if bpm % 50 == 0 else "cesr-arc"


def write_ring(folder, bpms, rate=None, turns_rate=None, optics=True, turns=0, threads=1):
    inputs = {"button_order": "paper", "noise": NOISE, "rate": rate or turns_rate}
    ring = {"format": 1, "prefix": "OUT:", "inputs": inputs}
    ring["geometries"] = {name: {"preset": name} for name in ("cesr-arc", "cesr-ip")}
    ring["bpms"] = [{"name": f"B{bpm}", "geometry": geometry(bpm)} for bpm in range(bpms)]
    if rate:
        inputs["signals"] = [f"RAW:$(NAME):{button}" for button in "1234"]
    if turns_rate:
        inputs |= {"turns": [f"TBT:$(NAME):{button}" for button in "1234"], "turns_rate": turns_rate}
        inputs["max_turns"], ring["threads"] = max(turns, 65_536), threads
    if turns_rate and optics:
        ring["optics"] = {"tune_x": TUNES[0], "tune_y": TUNES[1]}
    (folder / "ring.yaml").write_text(yaml.safe_dump(ring))
    return folder / "ring.yaml"


def beam_signals(bpms, samples, dtype=float):
    """(BPMs, 4, samples) of a shaken beam on a 15 mm pretzel, with noise and gain errors."""
    rng, turns = np.random.default_rng(1), 2 * np.pi * np.arange(samples)
    maps = {name: nlbpm.load_map(name) for name in ("cesr-arc", "cesr-ip")}
    signals = np.empty((bpms, 4, samples), dtype)
    for bpm in range(bpms):
        response = maps[geometry(bpm)]
        x = 15 * np.sin(0.66 * bpm) * (geometry(bpm) == "cesr-arc") + np.cos(TUNES[0] * turns + 0.66 * bpm)
        y = np.sin(0.6 * bpm) + 0.5 * np.cos(TUNES[1] * turns + 0.6 * bpm)
        scale = COUNTS / response.signals(0, 0).mean() * rng.normal(1, GAIN_ERRORS, 4)
        signals[bpm] = (scale * response.signals(x, y)).T + rng.normal(0, NOISE, (4, samples))
    return signals


def _block_until(due):
    if (wait := due - time.monotonic() - _OVERSLEEP) > 0:
        time.sleep(wait)


class Electronics(ExitStack):
    """Four scalars for each BPM, from one server or many. Frame k has the timestamp `epoch` + k periods."""

    def __init__(self, bpms, rate, servers=1):
        super().__init__()
        self.period = round(1e9 / rate)
        # In whole microseconds, to which aioca rounds a timestamp.
        self.epoch, self._started = host_stamp() // 1000 * 1000, time.monotonic_ns()
        self.sent_at = {}
        frames = beam_signals(bpms, _DIFFERENT_FRAMES).reshape(servers, 1, -1, _DIFFERENT_FRAMES)
        self._frames = np.ascontiguousarray(np.moveaxis(frames, -1, 0))
        self._pvs = np.arange(4 * bpms // servers).reshape(1, -1)
        names = np.reshape(
            [f"RAW:B{bpm}:{button}" for bpm in range(bpms) for button in "1234"], (servers, -1)
        )
        self._servers = [
            self.enter_context(
                Server(Store([PvSpec(name) for name in own]), ServerSettings(free_port(), (HOST,)))
            )
            for own in names.tolist()
        ]
        self.ports = [server.port for server in self._servers]

    def frame_now(self):
        return (time.monotonic_ns() - self._started) // self.period

    async def send(self, seconds):
        """Send every frame of the next so many seconds, and return their numbers."""
        first = self.frame_now() + 1
        frames = range(first, first + round(seconds * 1e9 / self.period))
        # The event loop's own timers are too coarse for 1 kHz.
        tick = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGALRM, tick.set)
        soonest = 0.0
        for frame in frames:
            # After a delay it catches up, at no more than twice the rate.
            due = max((self._started + frame * self.period) / 1e9, soonest)
            if (wait := due - time.monotonic()) > _SHORTEST_TIMER:
                tick.clear()
                signal.setitimer(signal.ITIMER_REAL, wait)
                await tick.wait()
            else:
                await asyncio.sleep(0)
                _block_until(due)
            self.sent_at[frame] = time.monotonic()
            soonest = self.sent_at[frame] + min(self.period / 2e9, 1e-3)
            for server, values in zip(self._servers, self._frames[frame % _DIFFERENT_FRAMES], strict=True):
                server.expect_flush()
                server.store.post_numbers(self._pvs, values, _CALM, _CALM, self.epoch + frame * self.period)
                server.flush()
        return frames


async def serve_waveforms(bpms, turns, rate):
    names = [f"TBT:B{bpm}:{button}" for bpm in range(bpms) for button in "1234"]
    store = Store([PvSpec(name, kind=Kind.SHORT, length=turns, bulk=True) for name in names])
    signals = beam_signals(bpms, 2 * turns, ">i2").reshape(len(names), -1)
    records = itertools.cycle([list(signals[:, :turns]), list(signals[:, turns:])])
    period = round(1e9 / rate)
    with Server(store, ServerSettings.from_environment()):
        print("serving", flush=True)
        while True:
            due = (host_stamp() // period + 1) * period
            await asyncio.sleep((due - host_stamp()) / 1e9 + 1e-3)
            store.post_arrays(np.arange(len(names)), next(records), 0, 0, due)


if __name__ == "__main__":
    asyncio.run(serve_waveforms(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
