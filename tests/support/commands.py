"""Run a command of nlbpm in this process, which spares each test the start of Python and Numba."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

from nlbpm.cli.main import main


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str


def nlbpm(*words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    return Ran(code, out.getvalue(), err.getvalue())
