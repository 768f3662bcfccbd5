"""Twenty displays and an archiver, each on a connection of its own: `bystanders.py BPMS PORT`."""

import asyncio
import sys
from contextlib import ExitStack

from harness import listen, scalar_outputs
from nlbpm.ca.sinks import ArraySink

DISPLAYS = 20
VECTORS = ("X", "Y", "Q", "RESIDUAL", "VALID", "DIFF:X", "DIFF:Y")
SCALARS = (
    "ORBIT:RMS_X",
    "ORBIT:RMS_Y",
    "ORBIT:USABLE",
    "ORBIT:FRAME",
    "MODE",
    "AVERAGE",
    "HEARTBEAT",
    "LATENCY",
)


class Discard(ArraySink):
    """Reads all and decodes nothing, since real clients have CPUs of their own."""

    def __init__(self):
        super().__init__(None, 4096, numeric=False)
        self.ready = False

    def take_batch(self, data, start, end, subscribed):
        self.ready = self.ready or bool(subscribed.all())
        return end - start if self.ready else 0

    def take_update(self, index, header, payload):
        pass


async def main(bpms, port):
    statuses = [f"OUT:B{bpm}:STATUS" for bpm in range(bpms)]
    overview = [f"OUT:ORBIT:{name}" for name in VECTORS] + [f"OUT:{name}" for name in SCALARS] + statuses
    # Each display has the overview and one BPM's page open.
    lists = [overview + scalar_outputs(bpms)[5 * page : 5 * page + 5] for page in range(DISPLAYS)]
    lists.append(scalar_outputs(bpms) + statuses)
    sinks = [Discard() for _ in lists]
    with ExitStack() as stack:
        for names, sink in zip(lists, sinks, strict=True):
            stack.enter_context(listen(port, names, sink))
        while not all(sink.ready for sink in sinks):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        print("connected", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2])))
