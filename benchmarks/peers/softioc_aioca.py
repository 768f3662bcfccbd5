"""Difference over sum in pythonSoftIOC, with aioca for the inputs: `softioc_aioca.py BPMS`."""

import sys

import aioca
from softioc import asyncio_dispatcher, builder, softioc

BPMS = int(sys.argv[1])
outputs = [
    [builder.aIn(f"OUT:B{bpm}:{name}", TSE=-2, MDEL=-1) for name in ("X", "Y", "Q", "CHI2", "RESIDUAL")]
    for bpm in range(BPMS)
]
signals = [1.0] * (4 * BPMS)


def take(value, index):
    signals[index] = value
    if index % 4 == 3:
        a, b, c, d = signals[index - 3 : index + 1]
        total = a + b + c + d
        ratios = (26.2 * (b + d - a - c) / total, 19.6 * (c + d - a - b) / total)
        results = (*ratios, total, (a + d - b - c) / total, min(a, b, c, d))
        for record, result in zip(outputs[index // 4], results, strict=True):
            record.set(result, timestamp=value.timestamp)


async def subscribe():
    names = [f"RAW:B{bpm}:{button}" for bpm in range(BPMS) for button in "1234"]
    aioca.camonitor(names, take, format=aioca.FORMAT_TIME)


dispatcher = asyncio_dispatcher.AsyncioDispatcher()
builder.LoadDatabase()
softioc.iocInit(dispatcher, enable_pva=False)
dispatcher(subscribe)
print("serving", flush=True)
sys.stdin.read()
