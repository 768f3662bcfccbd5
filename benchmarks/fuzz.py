"""Fuzz both ends of our Channel Access code inside a whole IOC: `fuzz.py [SECONDS]`. It needs atheris.

Bytes from a client or from an upstream server may close that connection, and must do nothing else. No packet is
sent: the connections are mocks. A failing input is saved as `crash-*`; give that file to run it again.
With TRIGGERED=1 in the environment, the waveforms are shots and not a stream.
"""

import asyncio
import logging
import os
import socket
import sys
import tempfile
from pathlib import Path

FOLDER = tempfile.TemporaryDirectory()
# Compiled afresh with bounds checks, so that a stray index raises.
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": FOLDER.name}

import atheris  # noqa: E402
import yaml  # noqa: E402

with atheris.instrument_imports(
    include=["nlbpm.ca"],
    exclude=[
        "nlbpm.ca.decoding",
        "nlbpm.ca.float_arrays",
        "nlbpm.ca.monitors",
        "nlbpm.ca.store",
        "nlbpm.ca.thinning",
    ],
):
    from nlbpm.ca.circuit import Circuit
    from nlbpm.ca.environment import ClientSettings, ServerSettings
    from nlbpm.ca.protocol import NORMAL, Command, pack_header, pack_text
    from nlbpm.ca.puts import Peer
    from nlbpm.ca.session import Session

from electronics import beam_signals, write_ring  # noqa: E402
from nlbpm.config.ring import load_ring  # noqa: E402
from nlbpm.ioc.app import Ioc  # noqa: E402
from nlbpm.loopback import HOST, free_port  # noqa: E402

CHANNELS = (
    "MODE",
    "AVERAGE",
    "B0:X",
    "B0:STATUS",
    "B0:MASK",
    "NAMES",
    "ORBIT:XY",
    "B0:TBT:X",
    "UPTIME",
    "B0:X.DESC$",
    "MODE.PROC",
    "ORBIT:XY.[1:2]",
    "B0:X.{dec:{n:2},dbnd:{abs:1}}",
    "B0:OFFSET_X",
    "ORBIT:OFFSET:X",
    "ORBIT:REF:X",
    "ORBIT:REF:CAPTURE",
    "TBT:TURN",
)
SIGNALS = beam_signals(2, 64).reshape(8, -1).astype(">f8")
TURNS_RATE = "triggered" if os.environ.get("TRIGGERED") else 1000
NEVER_READY, _ = socket.socketpair()


class Connection:
    """Hands over its bytes in pieces, and takes whatever is sent."""

    def __init__(self, data, piece):
        self.data, self._piece = data, piece

    def recv_into(self, view):
        size = min(self._piece, len(view), len(self.data))
        view[:size], self.data = self.data[:size], self.data[size:]
        return size

    send = staticmethod(len)
    fileno = staticmethod(NEVER_READY.fileno)
    getsockname = staticmethod(lambda: (HOST, 1))
    setblocking = setsockopt = close = staticmethod(lambda *_: None)


def messages(source):
    """Mostly well-framed messages with small numbers, since random bytes rarely get past the header."""

    def number(small, size):
        return (
            source.ConsumeIntInRange(0, small) if source.ConsumeIntInRange(0, 7) else source.ConsumeUInt(size)
        )

    while source.remaining_bytes():
        form = source.ConsumeIntInRange(0, 9)
        if form == 0:
            yield source.ConsumeBytes(24)
        elif form == 1:  # A reading of one BPM, with any timestamp, to reach the frames and the fit.
            first, count, head = (
                4 * source.ConsumeBool(),
                number(64, 1) % 65,
                bytes(4) + source.ConsumeBytes(8).ljust(12),
            )
            for index in range(first, first + 4):
                payload = head + SIGNALS[index, :count].tobytes()
                yield pack_header(Command.EVENT_ADD, len(payload), 20, count, NORMAL, index) + payload
        else:
            payload = source.ConsumeBytes(8 * source.ConsumeIntInRange(0, 6))
            fields = (
                number(27, 2),
                len(payload),
                number(40, 2),
                number(3, 4),
                number(len(CHANNELS), 4),
                number(11, 4),
            )
            yield pack_header(*fields) + payload


async def play(data):
    source = atheris.FuzzedDataProvider(data)
    side, piece = source.ConsumeIntInRange(0, len(clients)), source.ConsumeIntInRange(7, 500)
    if side == len(clients):
        opening = [pack_text(Command.CREATE_CHANNEL, f"OUT:{name}") for name in CHANNELS]
        connection = Connection(b"".join([*opening, *messages(source)]), piece)
        stream = Session(connection, Peer(HOST, 1), ioc.outputs.store, ioc.server._writes, lambda *_: None)
    else:
        client, count = clients[side], source.PickValueInList([1, 4, 64])
        inputs = [index for index, name in enumerate(client.names) if name]
        opening = [pack_header(Command.CREATE_CHANNEL, 0, 6, count, index, index) for index in inputs]
        connection = Connection(b"".join([*opening, *messages(source)]), piece)
        stream = Circuit(connection, (HOST, 1), client, client._sink)
        for index in inputs:
            stream.open_channel(index)
    while stream.is_open:
        if stream._reading:
            stream.read()
        await asyncio.sleep(0)
    if running.done():
        running.result()
    if failures:
        raise failures[0].get("exception") or RuntimeError(failures[0]["message"])


def ring_of_every_input():
    path = write_ring(Path(FOLDER.name), 3, 1000, TURNS_RATE)
    ring = yaml.safe_load(path.read_text())
    followed = {"offsets": {"x": "BBA_X", "y": "BBA_Y", "unit": "nm"}, "enable": "ON"}
    ring["bpms"][2] |= {"signals": "ABCD", "turns_when": {"pv": "CHANNEL", "equals": 1}, **followed}
    path.write_text(yaml.safe_dump(ring))
    return load_ring(path)


logging.disable()
failures, loop = [], asyncio.new_event_loop()
loop.set_exception_handler(lambda _, context: failures.append(context))
ioc = Ioc(ring_of_every_input(), ServerSettings(free_port(), (HOST,)), ClientSettings(()))
clients = ioc._clients
running = loop.create_task(ioc.run())
argument = sys.argv[1] if len(sys.argv) > 1 else "120"
options = (
    [f"-max_total_time={argument}", "-seed=1", "-max_len=600", "-len_control=0"]
    if argument.isdigit()
    else [argument]
)
atheris.Setup([sys.argv[0], *options], lambda data: loop.run_until_complete(play(data)))
atheris.Fuzz()
