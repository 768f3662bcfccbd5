"""What an archiver behind one gateway costs: `gateway.py [BPMS]`. It monitors seven fields of every served PV."""

import asyncio
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from electronics import write_ring
from harness import MEGABYTE, Child, Trial, row
from nlbpm.ca.protocol import VERSION, Command, pack_header, pack_text, read_header
from nlbpm.loopback import HOST

FIELDS = ("HIHI", "HIGH", "LOW", "LOLO", "HOPR", "LOPR", "DESC")
RATE, SECONDS, AT_ONCE = 10, 10, 500


def replies(connection, command, count):
    """The headers of the next so many replies of this command."""
    data, start, found = b"", 0, []
    while len(found) < count:
        header = read_header(data, start, len(data))
        if header is None or start + header.size + header.payload_size > len(data):
            data, start = data[start:] + connection.recv(1 << 20), 0
            continue
        if header.command in (Command.ERROR, Command.CREATE_FAILED):
            raise RuntimeError(f"a request was refused: {header}")
        start += header.size + header.payload_size
        if header.command == command:
            found.append(header)
    return found


def play_gateway(bpms, port):
    with tempfile.TemporaryDirectory() as folder:
        ring = write_ring(Path(folder), bpms, RATE, None)
        pvs = subprocess.check_output(
            [sys.executable, "-m", "nlbpm", "export", "pvs", ring], text=True
        ).split()
    names = [f"{pv}.{field}" for pv in pvs for field in FIELDS]
    mask = bytes(12) + (5).to_bytes(2) + bytes(2)
    with socket.create_connection((HOST, port), timeout=60) as connection:
        for first in range(0, len(names), AT_ONCE):
            batch = names[first : first + AT_ONCE]
            connection.sendall(
                b"".join(pack_text(Command.CREATE_CHANNEL, name, second=VERSION) for name in batch)
            )
            sids = [created.parameter2 for created in replies(connection, Command.CREATE_CHANNEL, len(batch))]
            connection.sendall(
                b"".join(pack_header(Command.EVENT_ADD, 16, 14, 1, sid, 1) + mask for sid in sids)
            )
            replies(connection, Command.EVENT_ADD, len(batch))
        print(f"{len(names):,} monitors", flush=True)
        sys.stdin.read()


async def main(bpms):
    with Trial("nlbpm", bpms, RATE, feedback=True) as trial:
        await trial.start()
        alone, memory = await trial.burst(SECONDS), trial.ioc.resident()
        with Child(__file__, bpms, trial.ioc.port) as gateway:
            connecting = await trial.burst(1)
            while "monitors" not in gateway.log and gateway.popen.poll() is None:
                connecting += await trial.burst(2)
            beside = await trial.burst(SECONDS)
            row(f"{bpms} BPMs at {RATE} Hz, fields", gateway.log.strip())
            row("memory for them", f"{(trial.ioc.resident() - memory) / MEGABYTE:.0f} MB")
            asyncio.get_running_loop().call_later(1.5, gateway.popen.kill)
            leaving = await trial.burst(3)
    for name, result in {
        "alone": alone,
        "connecting": connecting,
        "beside": beside,
        "leaving": leaving,
    }.items():
        row(name, f"{result}; longest {result.latency_ms(100):.0f} ms")
    row("CPU a frame, beside over alone", f"{beside.cpu_ms / alone.cpu_ms:.2f}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        play_gateway(int(sys.argv[1]), int(sys.argv[2]))
    else:
        asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 1000))
