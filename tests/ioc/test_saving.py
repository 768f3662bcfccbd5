"""Saving settings, in process, on a disk that hangs and comes back."""

import asyncio
import json
import threading
from contextlib import closing

from nlbpm.config.ring import load_ring
from nlbpm.config.state import StateFile
from nlbpm.ioc import controls
from nlbpm.ioc.outputs import Outputs
from support.live import write_ring
from support.processes import wait_for


def test_a_put_made_while_the_disk_hung_is_saved_though_an_earlier_one_finishes_after_it(
    tmp_path, monkeypatch
):
    answers, save = threading.Event(), StateFile.save
    monkeypatch.setattr(StateFile, "save", lambda *args: answers.wait(10) and save(*args))
    monkeypatch.setattr(controls, "_RETRY_INTERVAL", 0.01)
    outputs = Outputs(load_ring(write_ring(tmp_path, ["a"])))

    async def operate(settings):
        earlier = asyncio.create_task(settings.put("T:AVERAGE", 2))
        await asyncio.sleep(0)
        with monkeypatch.context() as hung:
            hung.setattr(controls.Worker, "busy_for", 60.0)
            await settings.put("T:AVERAGE", 3)
        answers.set()
        await earlier
        retrying = asyncio.create_task(settings.keep_saving())
        await asyncio.to_thread(
            wait_for, lambda: not outputs.store.number("T:STATE_FAULT"), "the alarm to end"
        )
        retrying.cancel()

    with closing(controls.Controls(outputs)) as settings:
        asyncio.run(operate(settings))
    assert json.loads((tmp_path / "state" / "state-T.json").read_text())["average"] == 3
