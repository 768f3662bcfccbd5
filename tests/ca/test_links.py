"""What the client makes of servers that refuse, forbid or duplicate a PV. The servers are EPICS base's."""

import math
import re

import pytest

from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import ProtocolError
from nlbpm.ca.sinks import ArraySink, ScalarSink, StateSink
from nlbpm.ca.store import PvSpec, Store
from nlbpm.loopback import HOST, free_port
from support.base_shell import BaseShell
from support.processes import wait_for
from support.relay import OldServer
from support.serving import Loop

DATABASE = """
record(ai, "number") { field(VAL, 4) field(PINI, YES) }
record(ai, "secret") { field(VAL, 5) field(PINI, YES) field(ASG, GUARDED) }
record(bo, "unlocked") { field(PINI, YES) }
record(mbbo, "choice") { field(ZRST, "injection") field(ONST, "stored") field(VAL, 1) field(PINI, YES) }
record(stringin, "words") { field(VAL, "top-up") field(PINI, YES) }
record(waveform, "short") { field(FTVL, DOUBLE) field(NELM, 5) field(INP, [1, 2, 3]) field(PINI, YES) }
record(waveform, "long") { field(FTVL, DOUBLE) field(NELM, 4096) }
"""
RULES = """
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(GUARDED) { INPA("unlocked") RULE(1, READ) { CALC("A=1") } }
"""


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    small_arrays = {"EPICS_CA_AUTO_ARRAY_BYTES": "NO"}  # as up to base 3.15
    with BaseShell(tmp_path_factory.mktemp("base"), DATABASE, RULES, small_arrays) as base:
        yield base


@pytest.fixture
def loop():
    with Loop() as loop:
        yield loop


def follow(loop, names, sink, ports, quiet_time=2.0):
    reported = []
    settings = ClientSettings(tuple((HOST, port) for port in ports), (), quiet_time)
    return loop.start(Client(names, sink, settings, lambda _, link: reported.append(link))), reported


def test_a_refused_waveform_shows_the_servers_words_and_leaves_nothing_there(base, loop, monkeypatch):
    monkeypatch.setattr("nlbpm.ca.client._CHECKS_BEFORE_RETRY", 1)
    client, reported = follow(loop, ["long", "number"], ArraySink(lambda *_: None, 5000), [base.port], 0.5)
    refusals, refused = [], client.refused
    client.refused = lambda *arguments: (refused(*arguments), refusals.append(arguments))
    wait_for(lambda: len(refusals) >= 3)
    assert re.search(r"max bytes=16\d\d\d.*raise EPICS_CA_MAX_ARRAY_BYTES", client.links[0].refusal)
    assert client.links[0].refusal in client.links[0].problem
    assert [link.count for link in reported if link.connected] == [1]
    assert sum(link.refusal is not None for link in reported) == 1
    wait_for(lambda: re.findall(r"(\d+) Channels?", base.run("casr 1")) == ["1"], lambda: base.run("casr 2"))


def held_upstream(base):
    """For each of base's clients, the number of monitors on each of its channels."""
    clients = base.run("casr 4").split("TCP client at")[1:]
    return [sorted(re.findall(r"'(\w+)'\n.*?# on eventq=(\d+)", client, re.DOTALL)) for client in clients]


def test_no_refusal_or_fault_leaves_anything_upstream(base, loop, monkeypatch):
    monkeypatch.setattr("nlbpm.ca.client._CHECKS_BEFORE_RETRY", 1)
    names = ["long", "words", "secret", "number", "nobody"]
    client, _ = follow(loop, names, ArraySink(lambda *_: None, 5000), [base.port], 0.5)

    def take_update(*_):
        raise ProtocolError("a damaged update")

    for _ in range(3):
        for unlocked in (True, False):
            base.run(f"dbpf unlocked {unlocked:d}")
            wait_for(
                lambda unlocked=unlocked: client.links[2].connected == unlocked and client.links[0].refusal
            )
        with monkeypatch.context() as patch:
            patch.setattr(ArraySink, "take_update", take_update)
            base.run("dbpf number 5")
            wait_for(lambda: not client.links[3].connected)
        base.run("dbpf number 4")
        wait_for(lambda: client.links[3].connected)
    expected = [[("number", "1"), ("secret", "1"), ("words", "0")]]
    wait_for(lambda: held_upstream(base) == expected, lambda: base.run("casr 4"))
    loop.close()
    wait_for(lambda: held_upstream(base) == [])


@pytest.mark.parametrize("version", [None, 11, 12])
def test_a_server_before_4_13_is_asked_for_a_count(base, loop, version):
    updates = []
    with OldServer(base.port, version) as old:
        client, _ = follow(
            loop, ["short"], ArraySink(lambda _, update: updates.append(update), 100), [old.port]
        )
        wait_for(lambda: updates)
        assert (updates[0].values.tolist(), client.links[0].padded) == ([1, 2, 3, 0, 0], True)


def test_no_read_access_is_named_and_followed_as_it_changes(base, loop):
    values = []
    sink = ScalarSink(lambda batch, count: values.extend(batch["value"][:count]))
    client, reported = follow(loop, ["secret"], sink, [base.port])
    wait_for(lambda: not client.links[0].readable)
    assert ([link.problem for link in reported], values) == (["no read access"], [])
    base.run("dbpf unlocked 1")
    wait_for(lambda: values)
    assert (client.links[0].connected, client.links[0].readable, values[0]) == (True, True, 5)
    base.run("dbpf unlocked 0")
    wait_for(lambda: client.links[0].problem == "no read access")
    assert set(values) == {5}


def test_a_second_server_is_named_and_the_connection_is_not_disturbed(base, loop):
    other = loop.serve(Store([PvSpec("number")]))
    client, _ = follow(loop, ["number", "secret"], ScalarSink(lambda *_: None), [base.port, other.port])
    wait_for(lambda: client.links[0].connected and client.duplicated == [0])
    link = client.links[0]
    assert {link.server, *link.also_served_by} == {(HOST, base.port), (HOST, other.port)}


def test_a_second_server_that_comes_later_is_noticed_and_forgotten_when_it_goes(loop, monkeypatch):
    monkeypatch.setattr("nlbpm.ca.client._CHECKS_PER_SURVEY", 5)
    first, port = loop.serve(Store([PvSpec("number")])), free_port()
    client, reported = follow(loop, ["number"], ScalarSink(lambda *_: None), [first.port, port], 0.05)
    wait_for(lambda: client.links[0].connected)
    reported.clear()
    second = loop.serve(Store([PvSpec("number")]), port=port)
    wait_for(lambda: client.links[0].also_served_by == ((HOST, port),))
    loop.call(second.close)
    wait_for(lambda: client.links[0].also_served_by == ())
    assert (client.duplicated, reported) == ([], [])


def test_a_state_comes_as_number_and_text_and_follows_a_new_name(base, loop):
    states = {}
    follow(loop, ["choice", "words", "number"], StateSink(states.__setitem__), [base.port])
    wait_for(lambda: len(states) == 3)
    assert (*states[0][:2], states[0].choices) == (1, "stored", ("injection", "stored"))
    assert (math.isnan(states[1].number), states[1].text, states[2][:2]) == (True, "top-up", (4, ""))
    before = states[0].stamp
    base.run("dbpf choice 0")
    wait_for(lambda: states[0][:2] == (0, "injection") and states[0].stamp > before)
    base.run("dbpf choice.ZRST filling")
    wait_for(lambda: states[0].text == "filling")
