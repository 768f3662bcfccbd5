import argparse
import shlex
import subprocess
import sys

import pytest

import nlbpm
from nlbpm.cli.main import COMMANDS, build_parser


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
