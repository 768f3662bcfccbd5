"""The batch codec against caproto's own, byte for byte."""

import asyncio
import select
import socket
import time
from itertools import pairwise

import caproto
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlbpm.ca.array_batches import ArrayBatchSink
from nlbpm.ca.channels import find_channel
from nlbpm.ca.circuit import Circuit
from nlbpm.ca.encoding import Encoder
from nlbpm.ca.links import Link
from nlbpm.ca.monitors import Monitors
from nlbpm.ca.protocol import WIRE_TYPES, Kind
from nlbpm.ca.sinks import ArraySink, ScalarSink
from nlbpm.ca.store import PvSpec, Store

stamps = st.integers(1, 2**31 * 10**9)
alarms = st.tuples(st.integers(0, 21), st.integers(0, 3))
NUMERIC_TYPES = [dbr for dbr in range(35) if dbr % 7]


def caproto_update(dbr, values, alarm, stamp, monitor_id):
    kind, metadata = Kind(dbr % 7), None
    if dbr >= 7:
        metadata = caproto.DBR_TYPES[dbr](*alarm)
    if 14 <= dbr < 21:
        metadata.stamp = caproto.TimeStamp(*divmod(stamp, 10**9))
    if dbr >= 21 and kind != Kind.ENUM:
        metadata.units = b"mm"
    if dbr >= 21 and kind in (Kind.FLOAT, Kind.DOUBLE):
        metadata.precision = 3
        for limit in ("upper_alarm", "upper_warning", "lower_alarm", "lower_warning"):
            setattr(metadata, f"{limit}_limit", np.nan)
    data = np.array(values).astype(WIRE_TYPES[kind]).tobytes()
    return bytes(caproto.EventAddResponse(data, dbr, len(values), 1, monitor_id, metadata=metadata))


@pytest.mark.parametrize("dbr", NUMERIC_TYPES)
@settings(max_examples=10)
@given(values=st.lists(st.floats(0, 127), min_size=2, max_size=9), alarm=alarms, stamp=stamps)
def test_every_numeric_type_is_encoded_as_caproto_encodes_it(dbr, values, alarm, stamp):
    store = Store([PvSpec("one", units="mm", precision=3), PvSpec("many", length=9, units="mm", precision=3)])
    monitors = Monitors(store)
    for monitor_id, name in enumerate(["one", "many"], 2**31):
        monitors.add(monitor_id, Encoder(store, find_channel(store, name), dbr, 0), 1)
    store.post("one", values[0], *alarm, stamp)
    store.post("many", values, *alarm, stamp)
    sent = monitors.updates() + monitors.updates()
    assert sent == caproto_update(dbr, values[:1], alarm, stamp, 2**31) + caproto_update(
        dbr, values, alarm, stamp, 2**31 + 1
    )


@pytest.mark.parametrize("length", [0, 1, 8189, 8190, 65_536])
@pytest.mark.parametrize(("dtype", "step"), [("f8", 1), ("f4", 1), (">f8", 1), ("i8", 1), ("f8", 2)])
def test_an_array_is_the_same_by_both_ways_and_a_long_one_gets_the_extended_header(length, dtype, step):
    store, stamp = Store([PvSpec("many", length=70_000)]), (2**32 - 2) * 10**9 + 999_999_999
    values = (np.arange(length * step) * 0.3 - 5).astype(dtype)[::step]
    store.post("many", values, 21, 3, stamp)
    encoder = Encoder(store, find_channel(store, "many"), 20, 0)
    expected = caproto_update(20, values, (21, 3), stamp, 2**32 - 1)
    assert encoder.message(1, 2**32 - 1) == bytes(encoder.update(2**32 - 1)) == expected


@pytest.mark.parametrize("dbr", [15, 18, 19])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300, -3.7, 70_000.0])
def test_both_paths_make_the_same_integer_of_what_fits_none(dbr, value):
    store = Store([PvSpec("one")])
    monitors, encoder = Monitors(store), Encoder(store, find_channel(store, "one"), dbr, 0)
    monitors.add(1, encoder, 1)
    store.post("one", value)
    assert monitors.updates() == encoder.message(1, 1)


class Owner:
    names = tuple("abcde")

    def __init__(self):
        self.reasons = []
        self.links = [Link()] * 5

    def set_link(self, index, link):
        self.links[index] = link

    def found(self, *_):
        pass

    def lost(self, _, reason):
        self.reasons.append(reason)

    def circuit_closed(self, _):
        pass


def receive(sink, kind, stream, cuts):
    """Pass a server's bytes through a circuit, in pieces. Returns why it closed, if it did."""

    async def run():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            near = socket.create_connection(listener.getsockname())
            far, _ = listener.accept()
        with far:
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            owner = Owner()
            circuit = Circuit(near, ("127.0.0.1", 0), owner, sink)
            for index in range(5):
                circuit.open_channel(index)
            data = b"".join(bytes(caproto.CreateChanResponse(kind, 1, cid, cid)) for cid in range(5)) + stream
            edges = sorted({0, len(data), *(cut % len(data) for cut in cuts), *range(0, len(data), 30_000)})
            for start, end in pairwise(edges):
                if circuit.is_open:
                    far.sendall(data[start:end])
                while circuit.is_open and select.select([near], [], [], 0)[0]:
                    circuit.read()
            reasons = list(owner.reasons)
            circuit.close()
            return reasons

    return asyncio.run(run())


updates = st.tuples(st.integers(0, 4), st.floats(allow_nan=False), stamps, st.integers(0, 3))
cuts = st.lists(st.integers(0, 10**6), max_size=30)


@given(sent=st.lists(updates | st.none(), max_size=30), cuts=cuts)
def test_scalars_are_decoded_however_the_stream_is_split(sent, cuts):
    stream = b"".join(
        caproto_update(20, [each[1]], (0, each[3]), each[2], each[0])
        if each
        else bytes(caproto.EchoResponse())
        for each in sent
    )
    received = []
    assert not receive(
        ScalarSink(lambda batch, count: received.extend(batch[:count].tolist())), 6, stream, cuts
    )
    assert received == [each for each in sent if each]


@settings(max_examples=40)
@given(
    kind=st.sampled_from([1, 2, 4, 5, 6]),
    lengths=st.lists(st.sampled_from([0, 1, 3, 1000, 70_000]), max_size=4),
    cuts=cuts,
)
def test_arrays_are_decoded_however_the_stream_is_split_and_cut_when_too_long(kind, lengths, cuts):
    sent = [np.arange(length) % 100 + number for number, length in enumerate(lengths)]
    stream = b"".join(caproto_update(14 + kind, values, (0, 1), 99, 2) for values in sent)
    received = []
    assert not receive(ArraySink(lambda index, update: received.append(update), 2000), kind, stream, cuts)
    assert [update.values.tolist() for update in received] == [values[:2000].tolist() for values in sent]
    assert [update.length for update in received] == lengths
    assert all((update.stamp, update.severity) == (99, 1) for update in received)


@settings(max_examples=40)
@given(
    kind=st.sampled_from([1, 2, 4, 5, 6]),
    sent=st.lists(
        st.tuples(
            st.sampled_from([0, 1, 2, 3, 4, 4000]),
            st.sampled_from([0, 1, 3, 1000, 2001, 70_000]),
            st.integers(0, 3),
        ),
        max_size=12,
    ),
    cuts=cuts,
    patience=st.sampled_from([0, 1000]),
)
def test_arrays_in_batches_are_those_that_come_singly_in_the_same_order(kind, sent, cuts, patience):
    stream = b"".join(
        caproto_update(14 + kind, np.arange(length) % 100 + number, (number, severity), 99 + number, index)
        for number, (index, length, severity) in enumerate(sent)
    )
    singly, in_batches = [], []
    assert not receive(ArraySink(lambda *each: singly.append(each), 2000), kind, stream, cuts)
    sink = ArrayBatchSink(in_batches.append, list(Owner.names), 2000, patience)
    assert not receive(sink, kind, stream, cuts)
    sink.flush()
    assert [
        (index, batch.values[row].tolist(), stamp, severity, row in batch.cut)
        for batch in in_batches
        for row, (index, _, stamp, severity) in enumerate(batch.updates.tolist())
    ] == [
        (index, each.values.tolist(), each.stamp, each.severity, each.length > 2000) for index, each in singly
    ]
    assert all(len(set(batch.updates["input"])) == len(batch.updates) for batch in in_batches)
    assert len(singly) == sum(index != 4000 for index, *_ in sent)


def test_an_update_that_the_server_could_not_read_is_invalid_and_not_zero():
    stream = bytearray(caproto_update(20, [0.0], (0, 0), 5, 3))
    stream[8:12] = caproto.CAStatus.ECA_GETFAIL.value.code_with_severity.to_bytes(4)
    received = []
    receive(ScalarSink(lambda batch, count: received.extend(batch[:count].tolist())), 6, bytes(stream), [])
    [(index, value, _, severity)] = received
    assert (index, np.isnan(value), severity) == (3, True, 3)


def test_an_update_for_a_pv_that_this_server_does_not_have_is_ignored():
    stream = caproto_update(20, [1.0], (0, 0), 5, 4000) + caproto_update(20, [2.0], (0, 0), 5, 1)
    received = []
    receive(ScalarSink(lambda batch, count: received.extend(batch[:count].tolist())), 6, stream, [])
    assert received == [(1, 2.0, 5, 0)]


def test_a_batch_goes_at_once_when_it_is_whole_and_after_a_while_when_it_is_not(monkeypatch):
    def take(sink, indices):
        stream = b"".join(caproto_update(15, [1, 2], (0, 0), 5, index) for index in indices)
        assert sink.take_batch(np.frombuffer(stream, np.uint8).copy(), 0, len(stream), np.ones(3, bool))

    async def run():
        batches = asyncio.Queue()
        patient, hasty = (
            ArrayBatchSink(batches.put_nowait, ["a", "", "c"], 9, wait) for wait in (1000, 0.05)
        )
        take(patient, [2])
        between = time.monotonic()
        assert batches.empty()
        take(patient, [0])
        whole = batches.get_nowait()
        assert whole.updates["input"].tolist() == [2, 0] and whole.came_at <= between
        take(hasty, [2])
        assert (await asyncio.wait_for(batches.get(), 30)).updates["input"].tolist() == [2]

        take(hasty, [2])
        after_a_pause = time.monotonic() + 1
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda: after_a_pause)
            take(hasty, [0])
        hasty.flush()
        assert [batches.get_nowait().came_at == after_a_pause for _ in range(2)] == [False, True]

    asyncio.run(run())


@pytest.mark.parametrize(
    "sink", [ArraySink, lambda deliver, most: ArrayBatchSink(deliver, list("abcde"), most, 0)]
)
def test_an_update_that_is_shorter_than_it_claims_closes_the_connection(sink):
    first = caproto_update(20, [1.0, 2.0], (0, 0), 5, 1)
    stream = bytearray(first)
    stream[6:8] = (500).to_bytes(2)
    assert "too short" in receive(sink(lambda *_: None, 2000), 6, first + stream + 200 * first, [])[0]
