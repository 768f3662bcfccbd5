"""One script of libca calls, run against an EPICS base IOC and against our server. The answers must agree."""

import ctypes

import caproto
import numpy as np
import pytest

from nlbpm.ca.protocol import Kind
from nlbpm.ca.puts import Writes
from nlbpm.ca.store import PvSpec, Store
from support.base_ioc import BaseIoc
from support.libca import ALARM, LOG, NORMAL, PROPERTY, VALUE, Libca
from support.processes import wait_for
from support.serving import Loop, RawClient

DATABASE = """
record(ai, "number") { field(EGU, "mm") field(PREC, 3) field(DESC, "A number") field(HOPR, 100) field(LOPR, 2)
                       field(MDEL, -1) field(ADEL, -1) }
record(ai, "alarming") { field(MDEL, -1) field(ADEL, -1) field(HIGH, 50) field(HSV, MINOR) }
record(longin, "count") { field(EGU, "turns") }
record(mbbo, "choice") { field(ZRST, "one") field(ONST, "two") field(TWST, "three") }
record(stringin, "words") { }
record(waveform, "array") { field(FTVL, DOUBLE) field(NELM, 8) field(EGU, "mm") field(PREC, 2) }
record(waveform, "empty") { field(FTVL, DOUBLE) field(NELM, 8) }
record(waveform, "names") { field(FTVL, STRING) field(NELM, 3) }
"""
SPECS = [
    PvSpec("number", "A number", units="mm", precision=3, limits=(2, 100)),
    PvSpec("alarming"),
    PvSpec("count", kind=Kind.LONG, units="turns", only_changes=True),
    PvSpec("choice", kind=Kind.ENUM, states=("one", "two", "three"), writable=True, only_changes=True),
    PvSpec("words", kind=Kind.STRING),
    PvSpec("array", length=8, units="mm", precision=2),
    PvSpec("empty", length=8),
    PvSpec("names", kind=Kind.STRING, length=3),
]


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    """For base and then for us: a libca client, the port, and a way to process a record with a new value."""
    store = Store(SPECS)

    async def apply(name, value):
        store.post(name, value)

    def post(name, value):
        loop.call(store.post, name, value, *((4, 1) if name == "alarming" and value > 50 else (0, 0)))

    with BaseIoc(tmp_path_factory.mktemp("base"), {}, database=DATABASE) as base, Loop() as loop:
        server = loop.serve(store, Writes(apply))
        with Libca([base.port]) as theirs, Libca([server.port]) as ours:

            def process(name, value):
                assert theirs.put(name, value, 0 if name == "names" else None) == NORMAL

            yield (theirs, base.port, process), (ours, server.port, post)


def described(reply):
    """Everything in a reply but its timestamp and padding."""
    fields = {}
    if reply.metadata and reply.type < 35:
        layout = caproto.DBR_TYPES[7 if reply.type == 28 else reply.type]
        native = type(
            "Native", (ctypes.Structure,), {"_pack_": 1, "_fields_": [f[:2] for f in native_fields(layout)]}
        )
        parsed = native.from_buffer_copy(reply.metadata)
        fields = {
            name: getattr(parsed, name)
            for name, _ in native._fields_
            if not name.startswith(("RISC", "stamp"))
        }
        if "strs" in fields:
            fields["strs"] = [state.value for state in fields["strs"][: fields["no_str"]]]
    return repr((reply.outcome, fields, reply.values.tolist()))


def native_fields(layout):
    return [(name, getattr(kind, "__ctype_le__", kind)) for name, kind in layout._fields_]


def assert_alike(peers, script):
    theirs, ours = (script(*peer) for peer in peers)
    assert ours == theirs
    return ours


@pytest.mark.parametrize(
    ("name", "value"),
    [("number", 42.6789), ("count", 77), ("choice", 2), ("words", "12"), ("array", [1.5, 2.25, 3.0])],
)
def test_every_dbr_type_is_read_and_monitored_alike(peers, name, value):
    def script(client, _, process):
        process(name, value)
        # Base leaves all but the first element of the last two types unset.
        counts = {dbr: 0 if name == "array" and dbr < 35 else 1 for dbr in [*range(35), 37, 38]}
        return {
            dbr: (described(client.get(name, dbr, count)), described(client.monitor(name, dbr, count)[0]))
            for dbr, count in counts.items()
        }

    assert_alike(peers, script)


@pytest.mark.parametrize("value", [-0.00049, -2.5, 123456789.123, 3e17, 70000.0])
def test_numbers_are_converted_alike(peers, value):
    def script(client, _, process):
        process("number", value)
        return [client.get("number", dbr).values.tolist() for dbr in (0, 1, 2, 5, 6)]

    assert_alike(peers, script)


@pytest.mark.parametrize("count", [0, 1, 2, 3, 8, 9])
def test_array_counts_are_alike(peers, count):
    def script(client, _, process):
        process("array", [1.0, 2.0, 3.0])
        process("names", ["01W", "02W"])
        reads = [(name, dbr) for name in ("array", "empty") for dbr in (0, 6, 20)] + [
            ("names", 0),
            ("names", 14),
        ]
        return [client.native("array"), *(described(client.get(name, dbr, count)) for name, dbr in reads)]

    assert_alike(peers, script)


def test_text_that_is_no_number_fails_alike(peers):
    def script(client, _, process):
        process("words", "no number")
        return client.get("words", 6).outcome

    assert assert_alike(peers, script) != NORMAL


def test_fields_are_alike(peers):
    def script(client, _, process):
        process("alarming", 60)
        process("array", [1.0, 2.0])
        names = [
            f"number.{field}" for field in ("DESC", "EGU", "PREC", "HOPR", "LOPR", "MDEL", "NAME", "RTYP")
        ]
        names += ["alarming.SEVR", "alarming.STAT", "alarming.VAL", "choice.ONST", "array.FTVL"]
        found = {name: (client.native(name), client.get(name).values.tolist()) for name in names}
        numbers = [client.get(name, 6).value for name in ("array.NORD", "array.NELM")]
        return (
            found,
            numbers,
            client.text("alarming.SEVR"),
            client.text("alarming.STAT"),
            client.get("number.DESC$").text,
        )

    assert_alike(peers, script)


def test_event_masks_are_alike(peers):
    def script(client, _, process):
        process("alarming", 1)
        masks = (LOG, ALARM, PROPERTY, VALUE | ALARM, VALUE)
        seen = {mask: client.monitor("alarming", mask=mask) for mask in masks}
        severity, fence = client.monitor("alarming.SEVR"), client.monitor("count")
        for step, value in enumerate([2, 2, 60, 61, 3], 1000):
            process("alarming", value)
            process("count", step)
            wait_for(lambda step=step: fence[-1].value == step)
        return {mask: [(each.value, each.severity) for each in seen[mask]] for mask in masks}, [
            each.value for each in severity
        ]

    seen, severity = assert_alike(peers, script)
    assert (seen[ALARM], seen[PROPERTY], severity) == ([(1, 0), (60, 1), (3, 0)], [(1, 0)], [0, 1, 0])


def test_a_repeated_value_posts_nothing_on_a_record_with_a_deadband(peers):
    def script(client, _, process):
        process("count", 0)
        seen = client.monitor("count")
        for value in (1, 1, 1, 2):
            process("count", value)
            wait_for(lambda value=value: seen[-1].value == value)
        return [each.value for each in seen]

    assert assert_alike(peers, script) == [0, 1, 2]


def test_events_off_holds_updates_and_events_on_sends_the_newest(peers):
    """libca sends these two only when it is overrun, so they are sent by hand."""

    def script(_, port, process):
        process("number", 5)
        with RawClient(port) as client:
            client.monitor("number")
            first = client.next()
            client.send(caproto.EventsOffRequest())
            client.sync()
            for value in (6, 7, 8):
                process("number", value)
            held = client.sync()
            client.send(caproto.EventsOnRequest())
            return first.data[0], held, client.next().data[0]

    assert assert_alike(peers, script) == (5, [], 8)


@pytest.mark.parametrize(
    ("value", "dbr"), [("two", 0), ("2", 0), (1, 1), (2, 3), (1, 4), (2.0, 2), ("none of them", 0)]
)
def test_puts_are_alike(peers, value, dbr):
    def script(client, *_):
        client.put("choice", "one")
        return client.put("choice", value, dbr), client.text("choice")

    assert_alike(peers, script)


def test_a_cleared_channel_and_a_cancelled_monitor_are_answered_alike(peers):
    def script(_, port, process):
        with RawClient(port) as client:
            sids = [client.monitor("number", monitor_id) for monitor_id in (1, 2)]
            wait_for(lambda: client.sync() == [])
            client.send(caproto.EventCancelRequest(20, sids[0], 1), caproto.ClearChannelRequest(sids[1], 2))
            replies = client.until(caproto.ClearChannelResponse)
            process("number", np.pi)
            return [
                (each.header.command, each.header.parameter2)
                for each in replies
                if not each.header.payload_size
            ], client.sync()

    assert assert_alike(peers, script) == ([(1, 1), (12, 2)], [])
