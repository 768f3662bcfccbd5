"""The same PVs in an EPICS base IOC and in our server."""

import contextlib

from nlbpm.ca.protocol import Kind
from nlbpm.ca.puts import Writes
from nlbpm.ca.store import PvSpec, Store
from support.base_shell import BaseShell
from support.serving import Loop
from support.wire import Wire

_EVERY_POST = "field(MDEL, -1) field(ADEL, -1)"
_DATABASE = f"""
record(ai, "number") {{ field(VAL, 42.6789) field(EGU, "mm") field(PREC, 3) field(DESC, "A number") field(HOPR, 100)
    field(LOPR, 2) {_EVERY_POST} }}
record(longin, "count") {{ field(VAL, 77) field(EGU, "turns") }}
record(stringin, "words") {{ field(VAL, "top-up") }}
record(waveform, "array") {{ field(FTVL, DOUBLE) field(NELM, 8) field(EGU, "mm") field(PREC, 2)
    field(INP, [1.5, 2.25, 3, 4, 5]) }}
record(waveform, "names") {{ field(FTVL, STRING) field(NELM, 3) field(INP, ["1", "02W"]) }}
record(mbbo, "choice") {{ field(ASG, CONTROL) field(ZRST, "one") field(ONST, "two")
    field(TWST, "three") field(VAL, 1) }}
record(ao, "level") {{ field(ASG, CONTROL) field(VAL, 1) field(PREC, 1) {_EVERY_POST} }}
record(waveform, "table") {{ field(ASG, CONTROL) field(FTVL, DOUBLE) field(NELM, 6) }}
""".replace('") {', '") { field(PINI, YES) field(ACKT, NO)')
_RULES = "ASG(DEFAULT) { RULE(1, READ) }\nASG(CONTROL) { RULE(1, WRITE) }\n"
_VALUES = {
    PvSpec("number", "A number", units="mm", precision=3, limits=(2, 100)): 42.6789,
    PvSpec("count", kind=Kind.LONG, units="turns", only_changes=True): 77,
    PvSpec("words", kind=Kind.STRING): "top-up",
    PvSpec("array", length=8, units="mm", precision=2): [1.5, 2.25, 3, 4, 5],
    PvSpec("names", kind=Kind.STRING, length=3): ["1", "02W"],
    PvSpec("choice", kind=Kind.ENUM, states=("one", "two", "three"), writable=True, only_changes=True): 1,
    PvSpec("level", precision=1, writable=True): 1,
    PvSpec("table", length=6, writable=True): [],
}


@contextlib.contextmanager
def twin_servers(folder):
    """Gives the ports of base and of ours."""
    store = Store(list(_VALUES))
    for spec, value in _VALUES.items():
        store.post(spec.name, value)

    async def apply(name, value):
        store.post(name, value)

    with BaseShell(folder, _DATABASE, _RULES) as base, Loop() as loop:
        yield base.port, loop.serve(store, Writes(apply, pause=0)).port


class Twins(contextlib.ExitStack):
    """One connection to each."""

    def __init__(self, ports):
        super().__init__()
        self.base, self.ours = (self.enter_context(Wire(port)) for port in ports)
        assert self.ours.greeting == self.base.greeting

    def send(self, *requests):
        """Sends each in turn, and gives the replies to the last, on which both must agree."""
        for request in requests:
            replies = self.ours.exchange(request)
            theirs = self.base.exchange(request, at_least=len(replies))
            assert replies == theirs, f"{request}\nours: {replies}\nbase: {theirs}"
            assert (self.ours.is_open, self.base.is_open) == (True, True), request
        return replies
