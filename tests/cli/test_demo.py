"""`nlbpm demo`, as a user runs it."""

import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest

from nlbpm.ca.decoding import ArrayUpdate
from nlbpm.ca.protocol import host_stamp
from nlbpm.cli.main import main
from nlbpm.demo.summary import Summary
from support.processes import NLBPM, wait_for

ROW = re.compile(r"^(\w+) +(DEMO:\S*)\* +(\d+) um +\d+ um +([\d.]+) mrad", re.MULTILINE)


def start(rig, *options, command=NLBPM, env=None, **popen):
    (rig.folder / "tmp").mkdir()
    env = {"TMPDIR": str(rig.folder / "tmp"), **(env or {})}
    return rig.process([*command, "demo", *options], "demo", env, cwd=rig.folder, **popen)


def patched(code):
    return [sys.executable, "-c", f"import sys; {code}; from nlbpm.cli.main import main; sys.exit(main())"]


def children_of(demo, count):
    """The guardian counts as one."""
    parent = psutil.Process(demo.pid)
    wait_for(lambda: len(parent.children()) >= count, lambda: demo.log, timeout=150)
    return parent.children(recursive=True)


def assert_nothing_is_left(rig, children):
    def is_gone(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(lambda: all(map(is_gone, children)), "the children to end", timeout=10)
    assert not list((rig.folder / "tmp").iterdir())


def test_it_shows_both_modes_and_its_printed_commands_work(rig):
    # A site's own variables must not reach the children.
    demo = start(rig, env={"EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2"}, process_group=0)
    demo.wait_for_log("DEMO:LINEAR:*  ")
    nonlinear, linear = ROW.findall(demo.log)[:2]
    assert (nonlinear[0], linear[0]) == ("nonlinear", "linear")
    assert float(nonlinear[2]) < 30 and float(linear[2]) > 300
    assert float(nonlinear[3]) < 2 and float(linear[3]) > 20
    assert "compiles" in demo.log and "\x1b" not in demo.log
    children = children_of(demo, 4)
    processes = (*children, psutil.Process(demo.pid))
    assert {each.laddr.ip for process in processes for each in process.net_connections()} == {"127.0.0.1"}

    export, get, to_linear, *others = re.findall(r"^  (\S.*)", demo.log, re.MULTILINE)

    def type_in(*lines):
        script = "\n".join([export, *lines])
        done = subprocess.run(["/bin/sh", "-ec", script], env={}, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert re.search(r"DEMO:12W:STATUS .*OK", type_in(get, to_linear))
    wait_for(
        lambda: any(row[:2] == ("linear", "DEMO:") and int(row[2]) > 300 for row in ROW.findall(demo.log))
    )
    type_in(*others)
    wait_for(lambda: re.search("pretzel 20 mm, .* 99 BPMs usable", demo.log), lambda: demo.log)

    os.killpg(demo.pid, signal.SIGINT)
    assert demo.popen.wait(20) == 0
    assert "Traceback" not in demo.log
    assert_nothing_is_left(rig, children)


def test_it_redraws_on_a_terminal_and_ends_when_its_time_is_up(rig):
    screen, terminal = pty.openpty()
    demo = start(rig, "--seconds", 1.2, stdout=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError), os.fdopen(screen, "rb", buffering=0) as reader:
        while more := reader.read(4096):
            shown += more
    assert demo.popen.wait(20) == 0, demo.log
    assert b"\x1b[4F" in shown and b"100 BPMs usable" in shown
    assert_nothing_is_left(rig, [])


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_no_child_outlives_it(rig, number, code):
    demo = start(rig)
    children = children_of(demo, 3)
    demo.signal(number)
    assert demo.popen.wait(20) == code
    assert_nothing_is_left(rig, children)


def test_it_fails_when_a_child_dies(rig):
    demo = start(rig)
    children = children_of(demo, 3)
    wait_for(lambda: next((child for child in children if "simulate" in child.cmdline()), None)).kill()
    assert demo.popen.wait(20) == 1
    assert "the simulator was killed by signal 9" in demo.log
    assert_nothing_is_left(rig, children)


def test_it_fails_when_its_children_serve_nothing(rig):
    code = "from nlbpm.demo import app; app._LONGEST_START = 0.3; app._NLBPM = ('sh', '-c', 'exec sleep 60')"
    demo = start(rig, "--seconds", 0.1, command=patched(code))
    assert demo.popen.wait(60) == 1
    assert "the IOC did not start" in demo.log


@pytest.mark.parametrize(
    ("value", "age", "skew", "counts"),
    [(1.0, 0, 0, True), (np.nan, 0, 0, False), (1.0, 10**10, 0, False), (1.0, 0, 1000, False)],
)
def test_only_fresh_valid_values_beside_their_own_truth_are_data(value, age, skew, counts):
    summary, stamp = Summary(["I:"], "S:"), host_stamp() - age
    for index, name in enumerate(summary.names):
        measured = name.startswith("I:")
        summary.take(
            index, ArrayUpdate(np.full(2, value if measured else 0.5), stamp + measured * skew, 0, 0)
        )
    assert summary.has_data == counts
    assert ("500 um" in summary.lines()[-1]) == counts


def test_it_ends_when_the_window_closes(rig):
    seen = rig.folder / "seen"
    window = f"['sh', '-c', 'test -s $0 && echo $EPICS_CA_ADDR_LIST > {seen}', str(overview)]"
    code = f"from nlbpm.exports import viewer; viewer.viewer_command = lambda overview: {window}"
    demo = start(rig, "--gui", command=patched(code))
    assert demo.popen.wait(150) == 0, demo.log
    assert f"EPICS_CA_ADDR_LIST='{seen.read_text().strip()}'" in demo.log
    assert_nothing_is_left(rig, [])


@pytest.mark.parametrize("seconds", ["0", "-1", "nan", "soon"])
def test_seconds_must_be_positive(seconds, capsys):
    with pytest.raises(SystemExit):
        main(["demo", f"--seconds={seconds}"])
    assert "not a positive number" in capsys.readouterr().err
