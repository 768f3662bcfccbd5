"""Saving settings, in process, on a disk that hangs and comes back."""

import asyncio
import json
import threading
from contextlib import closing

from nlbpm.config.ring import load_ring
from nlbpm.config.state import State, StateFile
from nlbpm.ioc import saving
from nlbpm.ioc.outputs import Outputs
from support.live import write_ring
from support.processes import wait_for


def test_a_put_made_while_the_disk_hung_is_saved_though_an_earlier_one_finishes_after_it(
    tmp_path, monkeypatch
):
    answers, save = threading.Event(), StateFile.save
    monkeypatch.setattr(StateFile, "save", lambda *args: answers.wait(10) and save(*args))
    monkeypatch.setattr(saving, "_RETRY_INTERVAL", 0.01)
    outputs = Outputs(load_ring(write_ring(tmp_path, ["a"])))

    async def operate(saver):
        earlier = asyncio.create_task(saver.save(State(format=2, average=2)))
        await asyncio.sleep(0)
        with monkeypatch.context() as hung:
            hung.setattr(saving.Worker, "busy_for", 60.0)
            await saver.save(State(format=2, average=3))
        answers.set()
        await earlier
        retrying = asyncio.create_task(saver.keep_saving())
        await asyncio.to_thread(
            wait_for, lambda: not outputs.store.number("T:STATE_FAULT"), "the alarm to end"
        )
        retrying.cancel()

    with closing(saving.Saver(outputs)) as saver:
        asyncio.run(operate(saver))
    assert json.loads((tmp_path / "state" / "state-T.json").read_text())["average"] == 3
