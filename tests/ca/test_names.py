"""Whatever follows a PV's name, the channel either does not exist or can be read and monitored."""

from hypothesis import given, settings
from hypothesis import strategies as st

from nlbpm.ca.channels import find_channel
from nlbpm.ca.encoding import Encoder
from nlbpm.ca.monitors import Monitors
from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec, Store
from support import wire

VALUES = {
    PvSpec("number"): float("inf"),
    PvSpec("choice", kind=Kind.ENUM, states=("a", "b"), writable=True): 1,
    PvSpec("words", kind=Kind.STRING): "1e999 µm",
    PvSpec("array", length=8): [1, float("nan"), 3],
    PvSpec("names", kind=Kind.STRING, length=3): [],
    PvSpec("text", kind=Kind.CHAR, length=20): "long",
}


def one_of(words):
    return st.sampled_from(words.split("|"))


def in_braces(keys, values):
    return st.lists(st.tuples(keys, values).map(":".join), max_size=3).map(
        lambda pairs: f"{{{','.join(pairs)}}}"
    )


numbers = one_of(f"|0|1|2|-1|-9|09|0x10|1.5|1e999|nan|{10**30}|{-(10**30)}")
wrong = one_of("true|null|[]|{}|'|µ|\\")
filters = st.one_of(
    in_braces(one_of("s|i|e"), numbers | wrong).map("arr:{}".format),
    in_braces(one_of("n"), numbers | wrong).map("dec:{}".format),
    in_braces(one_of("d|abs|rel|m"), numbers | wrong | one_of("'rel'")).map("dbnd:{}".format),
    in_braces(one_of("num|str|epoch"), one_of("dbl|sec|nsec|ts|iso|epics|unix") | wrong).map("ts:{}".format),
)
names = st.tuples(
    st.sampled_from([f"{spec.name}." for spec in VALUES]),
    one_of("|||VAL|VAL$|$|DESC|DESC$|SEVR|UDF|NORD|PROC|ONAM"),
    st.just("") | st.lists(numbers, min_size=1, max_size=3).map(lambda parts: f"[{':'.join(parts)}]"),
    st.lists(filters, max_size=2).map(lambda chosen: f"{{{','.join(chosen)}}}"),
).map("".join)


@settings(max_examples=500)
@given(name=names, dbr=st.integers(0, 38), count=st.sampled_from([0, 1, 4, 50]))
def test_any_name_is_missing_or_gives_whole_messages(name, dbr, count):
    store = Store(list(VALUES))
    if (channel := find_channel(store, name)) is None:
        return
    monitors, encoder = Monitors(store), Encoder(store, channel, dbr, count)
    monitors.add(1, encoder, 5)
    first = monitors.updates()
    for spec, value in VALUES.items():
        store.post(spec.name, value)
    for message in (first, encoder.message(wire.READ_NOTIFY, 1)):
        reply, rest = wire.split(message)
        assert (rest, reply.dbr, reply.count) == (b"", dbr, count or reply.count)
