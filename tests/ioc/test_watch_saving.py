"""The watch's file beside the state file, and the ring file's `watch`, in process."""

import asyncio
import itertools
from contextlib import ExitStack, closing

import numpy as np
import pytest

from nlbpm.beam.optics.values import Tunes
from nlbpm.config.ring import load_ring
from nlbpm.errors import InputError
from nlbpm.ioc import watch_saving
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.saving import Saver
from nlbpm.ioc.service import Service, Surroundings
from nlbpm.ioc.watch_saving import WatchSaver
from nlbpm.pipeline.positions import locate
from nlbpm.pipeline.watch.saved import read_learnt, write_learnt
from support.libca import INVALID
from support.live import write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals


class Running(ExitStack):
    def __init__(self, folder, **keys):
        super().__init__()
        self._seeds = itertools.count()
        self.ring = load_ring(write_ring(folder, ["a"], {"noise": 9}, **keys))
        outputs = Outputs(self.ring)
        self.store, saver = outputs.store, self.enter_context(closing(Saver(outputs)))
        self.service = Service(outputs, saver.state, np.ones((1, 4)), Surroundings(Clock(), None, Tunes))
        self.watch, self.saver = self.service.watch, WatchSaver(self.ring, self.service.watch, saver)

    def read(self, factor):
        raw = np.random.default_rng(next(self._seeds)).normal(
            1e6 * round_pipe_signals([1.0], [2.0]) * [factor, 1, 1, 1], 9
        )
        self.watch.check(samples := locate(self.ring.bpms[0].map, raw))
        return samples.usable[0]

    def keep_saving_until(self, condition):
        async def run():
            saving = asyncio.create_task(self.saver.keep_saving())
            await asyncio.to_thread(wait_for, condition)
            saving.cancel()

        asyncio.run(run())

    @property
    def has_fault(self):
        return self.store.number("T:STATE_FAULT")


@pytest.fixture
def path(tmp_path, monkeypatch):
    for interval in ("_LOOK_INTERVAL", "_RETRY_INTERVAL"):
        monkeypatch.setattr(watch_saving, interval, 0.01)
    (tmp_path / "state").mkdir()
    return tmp_path / "state" / "watch-T.npz"


def test_an_alarm_is_saved_unasked_and_again_after_the_disk_has_failed(tmp_path, path):
    with Running(tmp_path) as ioc:
        assert [ioc.read(factor) for factor in (1, 1, 1, 0.9)] == [True, True, True, False]
        path.mkdir()
        ioc.keep_saving_until(lambda: ioc.has_fault)
        path.rmdir()
        ioc.keep_saving_until(lambda: not ioc.has_fault)
    with Running(tmp_path) as ioc:
        assert not ioc.read(0.9)
    with Running(tmp_path, watch={"invalid": 0.2}) as ioc:
        assert ioc.read(0.9)


def test_a_damaged_file_is_kept_and_alarms_until_somebody_accepts(tmp_path, path):
    path.write_bytes(b"PK, and no more")
    with Running(tmp_path) as ioc:
        ioc.read(1)
        ioc.keep_saving_until(lambda: path.with_suffix(".damaged.npz").exists() and path.exists())
        assert ioc.has_fault
        asyncio.run(ioc.saver.save_accepted())
        assert not ioc.has_fault
    assert path.with_suffix(".damaged.npz").read_bytes() == b"PK, and no more"
    assert read_learnt(path)["places"].tolist() == [1]


def test_a_newer_file_stops_the_start(tmp_path, path):
    write_learnt(path, {"format": np.array(2)})
    with pytest.raises(InputError, match="from a newer nlbpm"):
        Running(tmp_path)


def test_turned_off_it_flags_nothing_and_writes_nothing(tmp_path, path):
    with Running(tmp_path, watch=False) as ioc:
        assert all(ioc.read(factor) for factor in (1, 1, 1, 0.9, 0.9))
        asyncio.run(ioc.saver.save_at_exit())
        assert ioc.store.cells[ioc.store.index["T:a:GAIN_CHANGE"]]["severity"] == INVALID
    assert not path.exists()


@pytest.mark.parametrize(
    ("watch", "complaint"),
    [
        ({"minor": 0.1}, "must not be less than minor"),
        ({"invalid": 5}, "less than 1"),
        ({"minr": 0.1}, "minor"),
    ],
)
def test_wrong_limits_are_refused(tmp_path, watch, complaint):
    with pytest.raises(InputError, match=complaint):
        load_ring(write_ring(tmp_path, ["a"], watch=watch))
