"""Clients misbehave over real sockets, while a libca client checks that it loses no frame."""

import contextlib
import socket
import struct
import threading

import caproto
import numpy as np
import psutil
import pytest

from nlbpm.ca.server import MOST_CLIENTS_PER_ADDRESS
from nlbpm.loopback import HOST
from support.libca import NO_WRITE_ACCESS, NORMAL
from support.live import TURNS, Rig, button_inputs, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals
from support.serving import RawClient

MEGABYTE = 2**20


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("clients")) as rig:
        rig.upstream = rig.base(button_inputs("a", 1e6 * round_pipe_signals([1.0], [2.0])))
        record = 1e6 * round_pipe_signals(np.zeros((1, 20_000)), 0.0)
        turns = rig.base(button_inputs("a", record.round(), TURNS), rate=5, kind="FLOAT")
        writers = [{"addresses": ["127.0.0.2"], "users": ["operator", "two\nlines"]}]
        ring = write_ring(rig.folder, ["a"], {"turns": TURNS, "turns_rate": 5}, writers=writers)
        rig.served = rig.ioc(ring, [rig.upstream.port, turns.port])
        rig.ca = rig.client(rig.served)
        rig.ca.wait_for_text("a:TBT:STATUS", "OK")
        rig.x = rig.ca.monitor("a:X")
        yield rig


@pytest.fixture
def port(shared):
    """Afterwards: the bystander has every frame, and the IOC holds nothing more than before."""
    process, first = psutil.Process(shared.served.pid), len(shared.x)
    descriptors, memory = process.num_fds(), process.memory_info().rss
    yield shared.served.port
    frames_pass(shared, 2)
    numbers = [shared.upstream.frame_of(each.stamp) for each in shared.x[first:]]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    wait_for(lambda: process.num_fds() <= descriptors, "the IOC to close its sockets")
    assert process.memory_info().rss < memory + 25 * MEGABYTE


def frames_pass(shared, count):
    seen = len(shared.x)
    wait_for(lambda: len(shared.x) >= seen + count, "frames")


def test_a_client_that_stops_reading_gets_the_newest_value_when_it_reads_again(shared, port):
    with RawClient(port, receive_buffer=4096) as client:
        sid = client.monitor("T:ORBIT:FRAME", 0)
        turns = client.open("T:a:TBT:X", 1)
        client.send(*(caproto.EventAddRequest(20, 0, turns, number, 0, 0, 0, 1) for number in range(1, 200)))
        frames_pass(shared, 25)
        newest, seen = shared.ca.get("ORBIT:FRAME").value, []
        while not seen or seen[-1] < newest:
            if (update := client.next()).subscriptionid == 0:
                seen.append(update.data[0])
        assert len(seen) < 10
        client.send(caproto.ClearChannelRequest(sid, 0))


@pytest.mark.parametrize("reads_replies", [False, True])
@pytest.mark.parametrize("name", ["T:a:X", "T:a:TBT:X"])
def test_a_flood_of_requests_delays_nobody(shared, port, name, reads_replies):
    with RawClient(port) as client:
        requests = bytes(caproto.ReadNotifyRequest(34, 0, client.open(name), 1)) * 10_000

        def repeat(action):
            with contextlib.suppress(OSError):
                while action() != b"":
                    pass

        actions = [lambda: client.socket.sendall(requests)] + [
            lambda: client.socket.recv(MEGABYTE)
        ] * reads_replies
        threads = [threading.Thread(target=repeat, args=[action]) for action in actions]
        for thread in threads:
            thread.start()
        try:
            frames_pass(shared, 10)
        finally:
            client.socket.shutdown(socket.SHUT_RDWR)
            for thread in threads:
                thread.join()


def header(command, size=0, dbr=0, count=0, first=0, second=0):
    return struct.pack("!HHHHII", command, size, dbr, count, first, second)


@pytest.mark.parametrize("sent", [b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n", header(999)])
def test_what_is_not_channel_access_ends_that_connection_alone(port, sent):
    with RawClient(port) as client:
        assert client.open("T:a:X") == 1
        client.send(sent, caproto.EchoRequest())
        assert not any(isinstance(each, caproto.EchoResponse) for each in client.until(caproto.EchoResponse))


REFUSED = {
    "ECA_TOLARGE": header(4, 0xFFFF, 6, 0, 1) + struct.pack("!II", 4 * MEGABYTE, 1) + bytes(4 * MEGABYTE),
    "ECA_BADCHID": header(15, 0, 6, 1, 77),
    "ECA_BADTYPE": header(15, 0, 99, 1, 1),
    "ECA_BADMASK": header(1, 0, 6, 1, 1),
    "ECA_BADMONID": header(2, 0, 6, 1, 1, 5),
}


@pytest.mark.parametrize("status", REFUSED)
def test_a_refused_request_is_told_why_and_the_connection_stays(port, status):
    with RawClient(port) as client:
        assert client.open("T:a:X") == 1
        client.send(REFUSED[status])
        assert client.next().status.name == status
        assert client.open("T:a:Y", 2) == 2


def test_malformed_datagrams_are_ignored(port):
    rng = np.random.default_rng(3)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(30)
        for size in range(200):
            udp.sendto(header(6, size % 24) + rng.bytes(size), (HOST, port))
        udp.sendto(bytes(caproto.SearchRequest("T:MODE", 42, 13)), (HOST, port))
        assert udp.recv(1024)[16:] == bytes(caproto.SearchResponse(port, None, 42, 13))


def test_connecting_and_leaving_1000_times_leaks_nothing(shared, port):
    for visit in range(1000):
        with RawClient(port) as client:
            client.monitor("T:a:X")
            if visit % 2:
                client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    shared.ca.wait_until("CA_CLNT_CNT", lambda reply: reply.value == 1)


def test_one_address_cannot_take_every_place(port):
    with contextlib.ExitStack() as stack:
        for _ in range(MOST_CLIENTS_PER_ADDRESS):
            stack.enter_context(RawClient(port, source="127.0.0.3")).open("T:MODE")
        assert stack.enter_context(RawClient(port, source="127.0.0.3")).next() is None
        assert stack.enter_context(RawClient(port, source="127.0.0.4")).open("T:MODE") == 1


@pytest.mark.parametrize(
    ("source", "user", "outcome"),
    [
        ("127.0.0.2", "operator", NORMAL),
        ("127.0.0.2", "guest", NO_WRITE_ACCESS),
        (HOST, "operator", NO_WRITE_ACCESS),
    ],
)
def test_writes_are_limited_by_real_address_and_user_and_clients_are_told(
    shared, port, source, user, outcome
):
    with RawClient(port, user, source) as client:
        sid = client.open("T:ORBIT:REF:CAPTURE")
        assert client.rights == (3 if outcome == NORMAL else 1)
        before = shared.ca.get("ORBIT:REF:X").stamp
        # A new name after the rights were told changes nothing.
        client.send(caproto.ClientNameRequest("operator"), caproto.WriteNotifyRequest([1], 3, 1, sid, 9))
        assert client.until(caproto.WriteNotifyResponse)[-1].header.parameter1 == outcome
        assert (shared.ca.get("ORBIT:REF:X").stamp > before) == (outcome == NORMAL)
        own_port = client.socket.getsockname()[1]
    line = (
        f"put T:ORBIT:REF:CAPTURE old=idle new=capture user='{user}' host='here' address={source}:{own_port}"
    )
    shared.served.wait_for_log(
        line + ("\n" if outcome == NORMAL else " refused='no write access'\n"), timeout=10
    )


def test_a_put_with_no_completion_is_refused_with_an_error_and_logged_as_one_line(shared, port):
    with RawClient(port, "two\nlines", "127.0.0.2") as client:
        client.send(caproto.WriteRequest([b"x\n\x1b[2Jput"], 0, 1, client.open("T:MODE"), 9))
        assert client.next().status.name == "ECA_PUTFAIL"
    shared.served.wait_for_log(r"user='two\nlines'", timeout=10)
    assert "\x1b" not in shared.served.log
    assert all(line[:2] == "20" for line in shared.served.log.splitlines())
