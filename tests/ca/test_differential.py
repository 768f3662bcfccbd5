"""The same bytes go to an EPICS base IOC and to our server. The replies must agree, and both connections live."""

import random
import socket

import pytest

from nlbpm.loopback import HOST
from support import wire
from support.twins import Twins, twin_servers
from support.wire import Message, create, put, search, subscribe

RECORDS = ["number", "count", "words", "array", "names", "choice", "level", "table"]
FIELDS = ["number.", "number.VAL", "words.VAL$", "array.FTVL"] + [
    f"number.{field}"
    for field in ("DESC", "EGU", "HOPR", "LOPR", "MDEL", "HHSV", "NAME", "SEVR", "STAT", "ACKS")
]
FILTERED = [
    *(f"array.{part}" for part in ("[1:2]", "[1:2:7]", "[-2:]", "[3]", "[6:7]", "[3:1]", "VAL{arr:{i:2}}")),
    'array.{"arr":{"s":1,"e":3}}',
    "number.[0]",
    'number.{"ts":{}}',
]
MISSING = ["nobody", "number.NOPE", "number.desc", "numbe", "number "]
# Base gives a numeric field the limits of its type, and we give it none.
TYPES = {f"number.{field}": range(21) for field in ("HOPR", "LOPR", "MDEL")} | {"words.VAL$": [4, 11, 18]}


@pytest.fixture(scope="module")
def ports(tmp_path_factory):
    with twin_servers(tmp_path_factory.mktemp("twins")) as ports:
        yield ports


@pytest.fixture
def twins(ports):
    with Twins(ports) as twins:
        yield twins


def values(replies):
    return [reply.payload[2] for reply in replies if reply.command == wire.EVENT_ADD]


def test_a_monitor_asked_for_again_with_the_same_ids_gets_the_value_and_goes_on(twins):
    """CAJ does so when a quiet connection answers again. Base then sends each update twice."""
    twins.send(create("level"), put(3), subscribe())
    assert values(twins.send(subscribe())) == [[3]]
    assert values(twins.ours.exchange(put(4))) == [[4]]
    assert values(twins.base.exchange(put(4), at_least=3)) == [[4], [4]]


@pytest.mark.parametrize("count", [9, 100, 70_000])
def test_a_count_past_the_end_is_padded_with_zeros(twins, count):
    """CAJ subscribes again with the count that a PV had before the IOC restarted."""
    padded = [1.5, 2.25, 3, 4, 5] + [0] * (count - 5)
    assert values(twins.send(create("array"), subscribe(count=count))) == [padded]


def test_a_search_over_tcp_is_answered_with_no_payload(twins):
    assert twins.send(search("number")) == [Message(wire.SEARCH, 0, 0, 2**32 - 1, 7)]


def test_searches_over_udp_are_answered_alike(ports):
    def answer(port):
        asked = [
            Message(wire.VERSION, 1, 13, 99),
            *map(search, ["number", "nobody", "array.[1:2]"], [5, 10, 10]),
        ]
        asked[1] = asked[1]._replace(first=8)  # The reply carries the second of the two ids.
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.settimeout(30)
            udp.sendto(b"".join(map(bytes, asked)), (HOST, port))
            return udp.recv(1024).replace(port.to_bytes(2), b"..")

    theirs, ours = map(answer, ports)
    assert (ours, len(ours)) == (theirs, 16 + 2 * 24)


@pytest.mark.parametrize("field", ["UDF", "DTYP", "DISP", "ACKT", "PREC", "HIHI", "PROC", "RTYP"])
def test_fields_have_the_same_type_and_value(twins, field):
    twins.send(create(f"number.{field}"), subscribe(dbr=14), Message(wire.READ_NOTIFY, 0, 1, 1, 2))


def test_a_put_to_proc_posts_a_control_again(twins):
    twins.send(create("level"), put(6), subscribe(), create("level.PROC", 2))
    assert values(twins.send(put(1, cid=2, dbr=4))) == [[6]]


@pytest.mark.parametrize(
    ("filters", "passed"),
    [
        ('{"dec":{"n":3}}', [11, 30, 11.5]),
        ('{"dbnd":{"abs":5}}', [16, 30, 12]),
        ("{dbnd:{d:5,m:'abs'}}", [16, 30, 12]),
        ('{"dbnd":{"rel":50}}', [16, 30, 12]),
        ('{"dbnd":{"abs":5},"dec":{"n":2}}', [30]),
        ('{"dec":{"n":2},"dbnd":{"abs":5}}', [16, 30, 12]),
    ],
)
def test_updates_are_thinned_alike(twins, filters, passed):
    twins.send(create("level"), put(10), create(f"level.{filters}", 2), subscribe(cid=2, mask=1))
    seen = [values(twins.send(put(value))) for value in (10, 12, 11, 16, 17, 30, 29, 12, 11.5)]
    assert [update[0][0] for update in seen if update] == passed


def test_a_slice_follows_its_array(twins):
    twins.send(create("table"), put([1, 2]))
    for side in (twins.base, twins.ours):  # Only base lets a slice be written.
        side.exchange(create("table.[1:-2]", 2))
    twins.send(subscribe(cid=2))
    assert values(twins.send(put([1, 2, 3, 4, 5]))) == [[2, 3, 4]]


@pytest.mark.parametrize(
    "refused",
    [
        Message(wire.READ_NOTIFY, 6, 1, 77),
        Message(wire.READ_NOTIFY, 99, 1, 1),
        Message(wire.EVENT_CANCEL, 6, 1, 1, 5),
        Message(wire.CLEAR, first=77),
        subscribe(mask=0),
        subscribe(dbr=99),
        put(1, cid=77),
    ],
)
def test_where_base_closes_the_connection_we_refuse_the_one_request(twins, refused):
    twins.send(create("level"))
    twins.base.exchange(refused)
    assert [reply.command for reply in twins.ours.exchange(refused)] == [wire.ERROR]
    assert (twins.base.is_open, twins.ours.is_open) == (False, True)


def test_a_command_that_does_not_exist_ends_both_connections(twins):
    for side in (twins.base, twins.ours):
        side.exchange(Message(5))
        assert not side.is_open


class RandomClient:
    """Makes well-formed requests, and remembers what it has open."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.channels, self.monitors, self.last_id = {}, {}, 0

    def request(self):
        self.last_id += 1
        makers = [self.create, self.create, self.other]
        if self.channels:
            makers += [self.read] * 6 + [self.subscribe] * 3 + [self.put] * 5 + [self.clear]
        if self.monitors:
            makers += [self.cancel]
        return self.random.choice(makers)()

    def create(self):
        name = self.random.choice(self.random.choice([RECORDS, RECORDS[-3:], FIELDS, FILTERED, MISSING]))
        if name not in MISSING:
            self.channels[self.last_id] = name
        return create(name, self.last_id)

    def _what_to_read(self):
        cid = self.random.choice(list(self.channels))
        dbr = self.random.choice(TYPES.get(self.channels[cid], range(35)))
        counts = [1, 1, 2, 5, 8, 9, 300]
        if "$" not in self.channels[cid]:  # Base's length of such text varies with the request.
            counts += [0, 0, 0]
        return cid, dbr, self.random.choice(counts)

    def read(self):
        cid, dbr, count = self._what_to_read()
        return Message(
            self.random.choice([wire.READ_NOTIFY] * 4 + [wire.READ]), dbr, count, cid, self.last_id
        )

    def subscribe(self):
        cid, dbr, count = self._what_to_read()
        if dbr < 7:  # Base's empty update would look like the end of the monitor.
            count = count or 1
        self.monitors[self.last_id] = cid
        return subscribe(cid, dbr, count, self.last_id, self.random.randrange(1, 16))

    def put(self):
        cid = self.random.choice(list(self.channels))
        count = self.random.randint(1, 6) if self.channels[cid] == "table" else 1
        numbers = [self.random.randrange(3) for _ in range(count)]
        return put(
            numbers, cid, self.random.randrange(7), self.random.choice([wire.WRITE, wire.WRITE_NOTIFY])
        )

    def cancel(self):
        monitor_id = self.random.choice(list(self.monitors))
        return Message(wire.EVENT_CANCEL, 20, 0, self.monitors.pop(monitor_id), monitor_id)

    def clear(self):
        cid = self.random.choice(list(self.channels))
        del self.channels[cid]
        self.monitors = {monitor_id: its for monitor_id, its in self.monitors.items() if its != cid}
        return Message(wire.CLEAR, first=cid, second=cid)

    def other(self):
        choose = self.random.choice
        return choose(
            [
                search(choose(RECORDS + FIELDS + FILTERED + MISSING), choose([5, 10]), self.last_id),
                Message(wire.ECHO, payload=self.random.randbytes(choose([0, 8, 64]))),
                Message(wire.READ_SYNC, second=self.last_id),
                Message(wire.VERSION, self.random.randrange(100), 13),
                Message(choose([wire.CLIENT_NAME, wire.HOST_NAME]), payload=b"another\0"),
                Message(wire.EVENTS_ON),
            ]
        )


@pytest.mark.parametrize("seed", range(8))
def test_random_requests_are_answered_alike(twins, seed):
    client = RandomClient(seed)
    for name in RECORDS[-3:]:  # An earlier test may have left the two with different values.
        twins.send(create(name, 0), put(1, cid=0))
    for _ in range(200):
        twins.send(client.request())
