"""`nlbpm record` on real EPICS base IOCs, with and without the IOC running."""

import asyncio
import os
import signal
from unittest import mock

import numpy as np
import pytest
import turn_by_turn

import nlbpm
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import EPOCH_NS
from nlbpm.cli.main import main
from nlbpm.config.ring import load_ring
from nlbpm.loopback import free_port, loopback_environment
from nlbpm.pipeline.status import Status
from nlbpm.tools.record.capture import Recorder, Request
from nlbpm.tools.record.file import read_recording
from support.libca import NORMAL
from support.live import TURNS, Rig, button_inputs, write_ring
from support.processes import NLBPM, wait_for
from support.round_pipe import round_pipe_signals

MICRON = 1e-3
GAINS, PEDESTALS = np.array([1.0, 0.95, 1.04, 1.02]), np.array([100.0, 200, 300, 400])
ABCD = [3, 2, 0, 1]  # the paper's buttons in the site's order
X = np.array([[6.0], [-3.0], [1.0]]) + np.cos(0.7 * np.arange(32) + np.arange(3)[:, None])  # (BPMs, turns)
Y = 2 - 0.5 * X
NAMES = ["a", "b", "c"]


def raw(bpm):
    signals = 1e7 * round_pipe_signals(X[bpm], Y[bpm])
    return signals if bpm else signals * GAINS + PEDESTALS


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("record")) as rig:
        scalars, turns = {}, {}
        for bpm, name in enumerate(NAMES):
            scalars |= button_inputs(name, raw(bpm)[:, ABCD])
            turns |= button_inputs(name, raw(bpm)[None][..., ABCD], TURNS)
        kinds = dict.fromkeys(scalars, "ai") | dict.fromkeys(turns, "DOUBLE")
        rig.upstream = rig.base(scalars | turns, rate=20, kind=kinds)
        (rig.folder / "gains.yaml").write_text(f"format: 1\ngains:\n  a: {GAINS[ABCD].tolist()}\n")
        inputs = {"button_order": "ABCD", "rate": 20, "deadline": 0.5, "turns": TURNS, "turns_rate": 20}
        bpms = [{"name": "a", "pedestals": PEDESTALS[ABCD].tolist()}, "b", "c"]
        rig.ring = write_ring(rig.folder, bpms, inputs, gains="gains.yaml")
        yield rig


def record(ring, servers, *words):
    with mock.patch.dict(os.environ, loopback_environment([server.port for server in servers])):
        return main(["record", str(ring), *map(str, words)])


def test_frames_are_saved_raw_and_fitted_with_their_timestamps_and_all_that_made_them(live, tmp_path):
    assert record(live.ring, [live.upstream], "--inputs", "signals", "-n", 6, "-o", tmp_path / "r.npz") == 0
    saved = read_recording(tmp_path / "r.npz")
    frames = np.array([live.upstream.frame_of(stamp - EPOCH_NS) for stamp in saved.stamps.tolist()]) % 32
    assert len(frames) == 6
    assert np.abs(saved.received - saved.stamps).max() < 30e9
    assert saved.x == pytest.approx(X.T[frames], abs=MICRON)
    assert saved.y == pytest.approx(Y.T[frames], abs=MICRON)
    assert saved.signals()["a"].tolist() == raw(0)[frames].tolist()
    assert (saved.gains[0].tolist(), saved.pedestals[0].tolist()) == (GAINS.tolist(), PEDESTALS.tolist())
    assert (saved.inputs, saved.mode, saved.settings_from) == ("signals", "nonlinear", "files")
    assert set(saved.maps) == {nlbpm.load_map("sirius-ring").identity}
    assert saved.ring_file == live.ring.read_text()


def test_turns_come_back_through_the_turn_by_turn_package_in_mm(live, tmp_path):
    words = ["--settings", "files", "-n", 2, "-o", tmp_path / "r.npz", "--sdds", tmp_path / "r.sdds"]
    assert record(live.ring, [live.upstream], *words) == 0
    saved, read = read_recording(tmp_path / "r.npz"), turn_by_turn.read_tbt(tmp_path / "r-2.sdds")
    assert (saved.lengths.tolist(), read.nturns, list(read.matrices[0].X.index)) == ([32, 32], 32, NAMES)
    assert read.matrices[0].X.to_numpy() == pytest.approx(X, abs=MICRON)
    assert read.matrices[0].Y.to_numpy() == pytest.approx(Y, abs=MICRON)
    assert read.meta["date"].timestamp() == pytest.approx(saved.stamps[1] / 1e9, abs=1e-5)


def test_the_running_iocs_settings_win_over_the_files(live, rig, capsys):
    ring = rig.folder / "ring.yaml"
    ring.write_text(live.ring.read_text())
    (rig.folder / "gains.yaml").write_text((live.folder / "gains.yaml").read_text())
    ioc = rig.ioc(ring, [live.upstream.port])
    ca = rig.client(ioc)
    assert {ca.put(*put) for put in (("MODE", "linear"), ("b:MASK", "+x-y"), ("c:ENABLE", 0))} == {NORMAL}
    (rig.folder / "gains.yaml").write_text("format: 1\ngains: {}\n")

    assert record(ring, [live.upstream, ioc], "--settings", "ioc", "-o", rig.folder / "r.npz") == 0
    saved = read_recording(rig.folder / "r.npz")
    assert "differs from the IOC's gains" in capsys.readouterr().err
    assert (saved.settings_from, saved.mode, saved.gains[0].tolist()) == ("ioc", "linear", GAINS.tolist())
    assert saved.capture_status[0].tolist() == [Status.POOR_FIT, Status.THREE_BUTTONS, Status.DISABLED]
    served = ca.wait_until("a:TBT:X", lambda reply: reply.stamp + EPOCH_NS >= saved.stamps[0])
    assert saved.x[:, 0].tolist() == served.values.tolist()

    words = ["--settings", "files", "-o", rig.folder / "r.npz", "--overwrite"]
    assert record(ring, [live.upstream, ioc], *words) == 0
    saved = read_recording(rig.folder / "r.npz")
    assert (saved.mode, saved.gains.max(), saved.masked.tolist()) == ("linear", 1, [-1, 1, -1])
    assert list(saved.signals()) == ["a", "b"]
    assert record(ring, [live.upstream], *words, "--unmasked") == 0
    assert read_recording(rig.folder / "r.npz").raw.tolist() == np.stack([*map(raw, range(3))], 1).tolist()

    ring.write_text(ring.read_text().replace("name: c", "name: d"))
    assert record(ring, [live.upstream, ioc], "-o", rig.folder / "other.npz") == 2
    assert "not T:d:ENABLE, so it runs another ring file" in capsys.readouterr().err


def test_ctrl_c_keeps_what_was_captured_even_if_its_name_was_taken_meanwhile(live, rig):
    command = [
        *NLBPM,
        "record",
        live.ring,
        "--settings",
        "files",
        "--seconds",
        100,
        "-o",
        rig.folder / "r.npz",
    ]
    recorder = rig.process(command, "record", loopback_environment([live.upstream.port]))
    recorder.wait_for_log("recording turns")
    (rig.folder / "r.npz").write_text("a colleague's")
    posts = rig.client(live.upstream, prefix="").monitor("RAW:c:TBT:4")
    wait_for(lambda: len(posts) > 10)
    recorder.signal(signal.SIGINT)
    assert recorder.popen.wait(120) == 0
    assert (rig.folder / "r.npz").read_text() == "a colleague's"
    assert "r.1.npz" in recorder.log
    assert read_recording(rig.folder / "r.1.npz").x[:32] == pytest.approx(X.T, abs=MICRON)


def test_it_stops_before_memory_runs_out_and_when_the_data_does(live):
    def run(request, on_capture=lambda: None):
        settings = ClientSettings.from_environment(loopback_environment([live.upstream.port]))
        recorder = Recorder(load_ring(live.ring), request, settings, lambda _: None, on_capture)
        asyncio.run(recorder.run())
        return recorder.captured

    full = run(Request("turns", 1000, settings="files", most_bytes=25_000))
    assert (len(full.captures), "memory" in full.cut_short) == (3, True)
    try:
        quiet = run(
            Request("signals", 1000, wait=1, settings="files"), lambda: live.upstream.change(mute=True)
        )
    finally:
        live.upstream.change(mute=False)
    assert quiet.captures
    assert "post nothing new" in quiet.cut_short


def test_inputs_that_are_not_there_are_named_and_no_file_is_left(live, tmp_path, capsys):
    nobody = mock.Mock(port=free_port())
    assert record(live.ring, [nobody], "--wait", 0.1, "-o", tmp_path / "r.npz") == 2
    assert "RAW:a:TBT:3: not found" in capsys.readouterr().err.splitlines()[-1]
    assert not list(tmp_path.iterdir())
