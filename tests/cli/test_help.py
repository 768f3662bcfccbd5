import argparse
import os
import pty
import shlex
import subprocess
import sys

import pytest

import nlbpm
from nlbpm.cli.main import COMMANDS, build_parser, main
from support.processes import NLBPM


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from parsers(each)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example_and_every_example_parses(command):
    top = build_parser(command)
    own = [parser for parser in parsers(top) if parser.prog.split()[1:2] == [command]]
    assert own
    for parser in own:
        examples = parser.format_help().partition("\nexample")[2].splitlines()
        assert any(parser.prog in line for line in examples), parser.prog
        for line in filter(lambda line: f"nlbpm {command}" in line, examples):
            words = shlex.split(line.partition("nlbpm ")[2].partition(" >")[0], comments=True)
            assert top.parse_args(words).command == command


@pytest.mark.parametrize(("words", "choice"), [([], "simulate"), (["export"], "archiver"), (["map"], "plot")])
def test_a_missing_subcommand_is_answered_with_the_choices(words, choice, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert choice in capsys.readouterr().err


def test_a_missing_folder_is_named_as_such(tmp_path, capsys):
    assert main(["export", "schema", "-o", str(tmp_path / "maps" / "a.json")]) == 2
    assert capsys.readouterr().err.endswith(f"a.json: there is no folder {tmp_path / 'maps'}\n")


def test_help_and_version_load_nothing_heavy_and_the_api_opens_no_socket():
    script = """
import contextlib, sys
sockets = []
sys.addaudithook(lambda event, _: event == "socket.__new__" and sockets.append(event))
import nlbpm
from nlbpm.cli.main import COMMANDS, main
for words in (*([command, "--help"] for command in COMMANDS), ["--version"]):
    with contextlib.suppress(SystemExit):
        main(words)
assert not {"numpy", "numba", "caproto", "pydantic"} & set(sys.modules)
assert all(getattr(nlbpm, name) for name in nlbpm.__all__) and not sockets
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stderr, done.stdout.splitlines()[-1]) == ("", f"nlbpm {nlbpm.__version__}")


def test_run_tells_a_terminal_that_the_first_start_is_slow():
    screen, terminal = pty.openpty()
    subprocess.run([*NLBPM, "run", "absent.yaml"], stderr=terminal, timeout=60)
    shown = os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)
    assert shown.startswith(b"Starting. The first start compiles")
