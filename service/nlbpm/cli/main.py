"""Choose the subcommand and turn users' errors into one message.

Each command's module has `configure(parser)` and `run(args)`. It imports NumPy and the like only inside `run`,
so that every `--help` answers at once.
"""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from nlbpm import __version__
from nlbpm.errors import FAILED, InputError, TemporaryError

COMMANDS = {
    "run": "serve a ring: raw button PVs in, positions and phases out",
    "demo": "run a simulated 100-BPM ring and the IOC, on loopback only",
    "simulate": "serve the raw PVs that a ring file names",
    "check": "validate a ring file, build its maps and try its inputs",
    "compile": "compile beforehand what a ring's IOC needs, so that it starts at once",
    "status": "show a running IOC at a glance",
    "map": "build, import or plot a response map",
    "fit": "turn recorded button signals into positions",
    "calibrate": "write a gains file from button coupling or from the beam",
    "record": "save raw and fitted data from a live ring",
    "scan": "measure the orbit against settings: linearity, dispersion and scales",
    "export": "write screens, archiver and alarm files for a ring",
}
_OBJECTS_BETWEEN_RARE_COLLECTIONS = 100_000
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """A usage line does not name the subcommands, so whoever left one out gets the whole help."""
        if self._subparsers and "required" in message:
            self.exit(BAD_INPUT, f"{self.format_help()}\n{self.prog}: error: {message}\n")
        super().error(message)


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nlbpm",
        description="Nonlinear beam positions and betatron phase from BPM button signals, as an EPICS IOC.",
        epilog="example:\n  nlbpm demo --seconds 10",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"nlbpm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name == chosen:
            import_module(f"nlbpm.cli.{name}").configure(command)
    return parser


def _in_words(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror and not error.filename2:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _collect_garbage_seldom() -> None:
    """Loading Numba and SciPy makes many lasting objects, and searching them would take a third of a start."""
    gc.set_threshold(_OBJECTS_BETWEEN_RARE_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # An ASCII terminal cannot show µ.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # The process is ours, and not that of a program that calls us.
        _collect_garbage_seldom()
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    try:
        return int(import_module(f"nlbpm.cli.{args.command}").run(args))
    except BrokenPipeError:
        # Python flushes standard output again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (InputError, OSError) as error:
        print(f"nlbpm {args.command}: {_in_words(error)}", file=sys.stderr)
        return FAILED if isinstance(error, TemporaryError) else BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
