"""Settings across restarts, trouble with the disk, and how the process ends."""

import fcntl
import json
import resource
import signal
import socket
import subprocess
import sys
import threading
from types import SimpleNamespace

import caproto
import numpy as np
import pytest

from nlbpm.loopback import free_port, loopback_environment
from support.libca import INVALID, MAJOR, NO_ALARM, NORMAL, PUT_FAILED
from support.live import TURNS, button_inputs, write_ring
from support.processes import NLBPM, wait_for
from support.round_pipe import round_pipe_signals
from support.serving import RawClient

SIGNALS = 1e6 * round_pipe_signals([6.0], [2.0])


def patched(code):
    """The command, after some Python that breaks something inside it."""
    return [sys.executable, "-c", f"{code}\nfrom nlbpm.cli.main import main\nraise SystemExit(main())"]


def test_settings_survive_sigkill_and_a_change_of_the_ring(rig):
    base = rig.base({key: value for name in "abc" for key, value in button_inputs(name, SIGNALS).items()})
    ioc = rig.ioc(write_ring(rig.folder, ["a", "b", "c"]), [base.port])
    ca = rig.client(ioc)
    ca.wait_until("ORBIT:USABLE", lambda reply: reply.value == 3)
    settings = {"ORBIT:REF:CAPTURE": 1, "MODE": 0, "AVERAGE": 2, "a:ENABLE": 0, "b:MASK": 3, "c:ENABLE": 0}
    assert [ca.put(name, value) for name, value in settings.items()] == [NORMAL] * 6
    ioc.kill()

    ioc = rig.ioc(write_ring(rig.folder, ["new", "b", "a"]), [base.port])
    ca = rig.client(ioc)
    first = ca.monitor("b:STATUS", 14)
    assert [ca.get(name).value for name in ("MODE", "AVERAGE", "a:ENABLE", "b:MASK", "new:ENABLE")] == [
        0,
        2,
        0,
        3,
        1,
    ]
    np.testing.assert_allclose(ca.get("ORBIT:REF:X").values, [np.nan, 6, 6], atol=1e-3)
    wait_for(lambda: first[-1].value == "THREE_BUTTONS")
    assert "OK" not in [each.value for each in first]
    ca.put("AVERAGE", 1)
    assert json.loads((rig.folder / "state" / "state-T.json").read_text())["bpms"]["c"]["enabled"] is False


@pytest.mark.parametrize("puts_before_the_kill", [3, 20, 41])
def test_a_kill_amid_puts_loses_none_that_completed(rig, puts_before_the_kill):
    ring, completed = write_ring(rig.folder, ["a"]), []
    ioc = rig.ioc(ring, [1])

    def keep_putting(client, sid):
        while (reply := client.next()) is not None:
            completed.append(reply.ioid)

    with RawClient(ioc.port) as client:
        sid = client.open("T:AVERAGE")
        client.send(*(caproto.WriteNotifyRequest([value], 5, 1, sid, value) for value in range(1, 1000)))
        reader = threading.Thread(target=keep_putting, args=(client, sid))
        reader.start()
        wait_for(lambda: len(completed) >= puts_before_the_kill)
        ioc.kill()
        reader.join()
    assert json.loads((rig.folder / "state" / "state-T.json").read_text())["average"] - completed[-1] in (
        0,
        1,
    )


def test_a_damaged_state_file_falls_back_loudly_and_a_second_ioc_is_refused(rig):
    ring, state = write_ring(rig.folder, ["a"]), rig.folder / "state"
    state.mkdir()
    (state / "state-T.json").write_text('{"format": 1, "aver')
    (state / "state-T.previous.json").write_text('{"format": 1, "average": 7}')
    ioc = rig.ioc(ring, [1])
    ca = rig.client(ioc)
    assert (ca.get("AVERAGE").value, ca.get("STATE_FAULT").severity) == (7, MAJOR)
    assert "previous copy" in ca.get("STATE_MESSAGE").text
    assert "ERROR" in ioc.log
    second = rig.ioc(ring, [1], wait=False)
    assert second.popen.wait(100) == 2
    assert "another IOC is using" in second.log
    assert "Traceback" not in second.log


def test_a_disk_that_takes_no_more_raises_an_alarm_and_the_setting_is_saved_later(rig):
    base = rig.base(button_inputs("a", SIGNALS))
    ioc = rig.ioc(write_ring(rig.folder, ["a"]), [base.port])
    ca = rig.client(ioc)
    limits = resource.prlimit(ioc.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(ioc.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    assert ca.put("MODE", "linear") == NORMAL
    assert (ca.get("STATE_FAULT").severity, "not being saved" in ca.get("STATE_MESSAGE").text) == (
        MAJOR,
        True,
    )
    ca.wait_for_text("ORBIT:MODE", "linear")
    resource.prlimit(ioc.pid, resource.RLIMIT_FSIZE, limits)
    ca.wait_until("STATE_FAULT", lambda reply: reply.severity == NO_ALARM)
    assert json.loads((rig.folder / "state" / "state-T.json").read_text())["mode"] == "linear"


def test_a_read_only_disk_raises_an_alarm_from_the_start_and_its_settings_are_restored(rig):
    state = rig.folder / "state"
    state.mkdir()
    (state / "state-T.json").write_text('{"format": 1, "average": 7}')
    (state / "state-T.lock").touch()
    read_only = ["unshare", "-rm", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', state]
    if subprocess.run([*read_only, "true"], capture_output=True).returncode:
        pytest.skip("this host gives no mount namespace")
    ca = rig.client(rig.ioc(write_ring(rig.folder, ["a"]), [1], command=[*read_only, *NLBPM]))
    assert (ca.get("AVERAGE").value, ca.get("STATE_FAULT").severity) == (7, MAJOR)
    assert (ca.put("AVERAGE", 5), ca.get("AVERAGE").value) == (NORMAL, 5)
    assert "Read-only file system" in ca.get("STATE_MESSAGE").text


def test_an_ioc_that_would_be_its_own_input_does_not_start(rig):
    ring = write_ring(rig.folder, ["a"], {"signals": [f"T:$(NAME):S{button}" for button in "1234"]})
    ioc = rig.ioc(ring, [1], wait=False)
    assert (ioc.popen.wait(100), "named as its own inputs" in ioc.log) == (2, True)


def test_a_state_folder_that_cannot_be_made_raises_an_alarm_and_the_ioc_serves(rig):
    (rig.folder / "a file").touch()
    ca = rig.client(rig.ioc(write_ring(rig.folder, ["a"], state_dir="a file/state"), [1]))
    assert ca.get("STATE_FAULT").severity == MAJOR
    assert (ca.put("AVERAGE", 5), ca.get("AVERAGE").value) == (NORMAL, 5)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_cleanly_even_with_a_hung_disk_and_a_stalled_client(rig, number):
    hang = "import threading, nlbpm.config.state as s; s.StateFile.save = lambda *_: threading.Event().wait()"
    ioc = rig.ioc(write_ring(rig.folder, ["a"]), [1], command=patched(hang))
    with RawClient(ioc.port, receive_buffer=4096) as stalled, RawClient(ioc.port) as putting:
        stalled.send(bytes(caproto.ReadNotifyRequest(20, 0, stalled.open("T:a:OUTLINE:X"), 1)) * 1000)
        putting.send(caproto.WriteNotifyRequest([0], 3, 1, putting.open("T:MODE"), 1))
        rig.client(ioc).wait_for_text("MODE", "linear")
        ioc.signal(number)
        assert ioc.popen.wait(2) == 0
    assert "Traceback" not in ioc.log


@pytest.mark.parametrize(
    "target",
    [
        "nlbpm.ioc.orbit.OrbitPublisher.add",
        "nlbpm.ioc.orbit.OrbitPublisher.review",
        "nlbpm.ioc.shots.ShotsService._fit",
        "nlbpm.ioc.journal.StatusJournal.note",
    ],
    ids=["frames", "timer", "worker thread", "heartbeat"],
)
def test_when_an_internal_task_dies_the_process_exits_non_zero(rig, target):
    inputs = button_inputs("a", SIGNALS) | button_inputs("a", SIGNALS[None], TURNS)
    base = rig.base(inputs, kind={name: "DOUBLE" if "TBT" in name else "ai" for name in inputs})
    module, owner, method = target.rsplit(".", 2)
    code = f"""
import asyncio, {module} as m
real = m.{owner}.{method}
def broken(*arguments, **keywords):
    return 1 / 0 if started else real(*arguments, **keywords)
started = False
m.{owner}.{method} = broken
import nlbpm.supervision as s
s.notify_systemd = lambda _: globals().update(started=True)
"""
    ioc = rig.ioc(write_ring(rig.folder, ["a"], {"turns": TURNS}), [base.port], command=patched(code))
    assert ioc.popen.wait(30) == 1
    assert "ZeroDivisionError" in ioc.log


@pytest.mark.parametrize("step", [-86400, 86400])
def test_the_hosts_clock_stepping_changes_no_timeout_and_no_timestamp(rig, step):
    code = f"""
import signal, time
real, shift = time.time_ns, [0]
time.time_ns = lambda: real() + shift[0]
time.time = lambda: time.time_ns() / 1e9
signal.signal(signal.SIGUSR1, lambda *_: shift.__setitem__(0, {step} * 10**9))
"""
    base = rig.base(button_inputs("a", SIGNALS))
    ioc = rig.ioc(write_ring(rig.folder, ["a"]), [base.port], command=patched(code))
    ca = rig.client(ioc)
    ca.wait_for_text("a:STATUS", "OK")
    x = ca.monitor("a:X")
    ioc.signal(signal.SIGUSR1)
    wait_for(lambda: len(x) > 12)
    assert all(each.severity == NO_ALARM and base.frame_of(each.stamp) for each in x)
    base.change(mute=True)
    wait_for(lambda: x[-1].severity == INVALID, timeout=10)


def test_a_log_that_nobody_reads_stops_no_frame(rig):
    base, served = rig.base(button_inputs("a", SIGNALS)), SimpleNamespace(port=free_port())
    command, environment = (
        [*NLBPM, "run", write_ring(rig.folder, ["a"])],
        loopback_environment([base.port], served.port),
    )
    ioc = rig.process(command, "unread", environment, stderr=subprocess.PIPE)
    fcntl.fcntl(ioc.popen.stderr, fcntl.F_SETPIPE_SZ, 4096)
    ca = rig.client(served)
    ca.connect("AVERAGE", timeout=150)
    assert [ca.put("AVERAGE", 0) for _ in range(100)] == [PUT_FAILED] * 100
    frame = ca.get("ORBIT:FRAME").value
    ca.wait_until("ORBIT:FRAME", lambda reply: reply.value > frame + 2)
    ioc.signal(signal.SIGTERM)
    assert ioc.popen.wait(2) == 0


def test_systemd_hears_of_readiness_and_then_of_the_loop(rig):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(rig.folder / "n"))
        systemd.settimeout(100)
        environment = {"NOTIFY_SOCKET": str(rig.folder / "n")}
        ioc = rig.ioc(write_ring(rig.folder, ["a", "b"]), [1], env=environment, wait=False)
        assert [systemd.recv(100) for _ in range(4)] == [b"READY=1"] + [b"WATCHDOG=1"] * 3
    serving, change = (line.split(maxsplit=2)[2] for line in ioc.log.splitlines())
    assert serving.startswith("INFO serving")
    assert change == "WARNING position DISCONNECTED: a, b (RAW:a:1: not found)"
