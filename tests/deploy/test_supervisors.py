"""The recipes in deploy/, with the real tools."""

import logging
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from nlbpm.loopback import HOST, free_port, loopback_environment
from nlbpm.supervision import logging_to_stderr
from support.live import write_ring
from support.processes import wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
NLBPM = str(Path(sys.executable).with_name("nlbpm"))
UNIT = (DEPLOY / "nlbpm@.service").read_text().replace("/opt/nlbpm/bin/nlbpm", NLBPM)
COMPILE_UNIT = (DEPLOY / "nlbpm-compile@.service").read_text().replace("/opt/nlbpm/bin/nlbpm", NLBPM)


def need(tool):
    if shutil.which(tool) is None:
        (pytest.fail if "CI" in os.environ else pytest.skip)(f"{tool} is not installed")


@pytest.mark.parametrize(
    ("name", "text"), [("nlbpm", UNIT), ("nlbpm-compile", COMPILE_UNIT)], ids=["run", "compile"]
)
def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path, name, text):
    need("systemd-analyze")
    (tmp_path / f"{name}@.service").write_text(text)
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / f"{name}@ring.service"], capture_output=True, text=True
    )
    assert (done.returncode, [line for line in done.stderr.splitlines() if "nlbpm" in line]) == (0, [])


def test_the_unit_that_compiles_has_the_iocs_user_and_caches():
    shared = re.compile(r"^(?:User|DynamicUser|Environment|EnvironmentFile|CacheDirectory)=.*", re.MULTILINE)
    assert len(shared.findall(UNIT)) == 5
    assert set(shared.findall(COMPILE_UNIT)) == set(shared.findall(UNIT))


def test_the_units_command_writes_nothing_beside_the_ring_file(rig):
    settings, port = rig.folder / "etc", free_port()
    settings.mkdir()
    write_ring(settings, ["a"])
    [line] = [line for line in UNIT.splitlines() if line.startswith("ExecStart=")]
    line = line.replace("/etc/nlbpm", str(settings)).replace("%i", "ring").replace("%S", str(rig.folder))
    ioc = rig.process(shlex.split(line.partition("=")[2]), "unit", loopback_environment([1], port))
    ioc.wait_for_log("serving")
    rig.client(SimpleNamespace(port=port)).put("AVERAGE", 3)
    assert '"average": 3' in (rig.folder / "nlbpm" / "ring" / "state-T.json").read_text()
    assert [path.name for path in settings.iterdir()] == ["ring.yaml"]


def test_the_unit_gives_up_on_a_wrong_file_and_not_on_an_address_that_is_busy(rig):
    [final] = re.findall(r"^RestartPreventExitStatus=(\d+)$", UNIT, re.MULTILINE)
    ring, port = write_ring(rig.folder, ["a"]), free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind((HOST, port))
        busy = rig.process([NLBPM, "run", ring], "busy", loopback_environment([1], port))
        assert (busy.popen.wait(150), "cannot serve on" in busy.log) == (1, True)
    ring.write_text("prefix: [")
    wrong = rig.process([NLBPM, "run", ring], "wrong", loopback_environment([1], port))
    assert wrong.popen.wait(60) == int(final)


@pytest.mark.parametrize(("is_journal", "line"), [(True, r"<4>late\n"), (False, r"20.* WARNING late\n")])
def test_journal_levels_are_written_only_to_the_journals_own_stream(capfd, monkeypatch, is_journal, line):
    stream = os.fstat(2 if is_journal else 1)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    with logging_to_stderr():
        logging.getLogger("nlbpm.test").warning("late")
    assert re.fullmatch(line, capfd.readouterr().err)


def test_procserv_restarts_the_ioc_from_its_console_and_the_settings_stay(rig):
    need("procServ")
    console, served, log = free_port(), SimpleNamespace(port=free_port()), rig.folder / "ioc.log"
    command = [DEPLOY / "procserv.sh", write_ring(rig.folder, ["a"]), console, log, "--foreground"]
    supervisor = rig.process(command, "procserv", loopback_environment([1], served.port) | {"NLBPM": NLBPM})

    @rig.callback
    def stop_its_child():
        for child in psutil.Process(supervisor.pid).children():
            child.kill()

    def started(times):
        wait_for(lambda: log.exists() and log.read_text().count("serving") == times, "the IOC", timeout=150)
        return rig.client(served)

    assert started(1).put("MODE", "linear")
    with socket.create_connection((HOST, console)) as terminal:
        terminal.sendall(b"\x18")
        assert started(2).text("MODE") == "linear"
    assert "exit status = 0" in log.read_text()
