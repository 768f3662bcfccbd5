"""What one gateway may ask of a large ring, and what happens past a limit."""

import pytest

from nlbpm.ca.requests import Limits
from nlbpm.ca.store import PvSpec, Store
from support import wire
from support.serving import Loop
from support.wire import Message, Wire, create, subscribe

ARCHIVED_FIELDS = ("HIHI", "HIGH", "LOW", "LOLO", "HOPR", "LOPR", "DESC")


def test_an_archivers_monitors_of_fields_are_answered_and_then_cost_a_frame_nothing():
    store = Store([PvSpec(f"pv{number}") for number in range(1300)])
    names = [f"{spec.name}.{field}" for spec in store.specs for field in ARCHIVED_FIELDS]
    with Loop() as loop:
        server = loop.serve(store)
        with Wire(server.port) as gateway:
            for first in range(0, len(names), 700):
                cids = range(first, first + 700)
                gateway.exchange(*(create(names[cid], cid) for cid in cids))
                replies = gateway.exchange(*(subscribe(cid, 14, monitor_id=cid) for cid in cids))
                assert [(reply.command, reply.first) for reply in replies] == [(wire.EVENT_ADD, 1)] * 700
            assert len(server.sessions[0].monitors) == 0


@pytest.mark.parametrize(
    ("limits", "name"),
    [(Limits(9, 2, 9, 9), "number.DESC"), (Limits(9, 9, 2, 9), "number"), (Limits(9, 9, 9, 2), "array")],
)
def test_a_monitor_past_a_limit_is_refused_alone_until_there_is_room(monkeypatch, caplog, limits, name):
    monkeypatch.setattr(Limits, "for_store", lambda _: limits)
    store = Store([PvSpec("number"), PvSpec("array", length=3)])
    with Loop() as loop, Wire(loop.serve(store).port) as client:
        client.exchange(create(name))
        answers = [client.exchange(subscribe(monitor_id=number))[0].command for number in (1, 2, 3, 2)]
        assert answers == [wire.EVENT_ADD, wire.EVENT_ADD, wire.ERROR, wire.EVENT_ADD]
        client.exchange(Message(wire.EVENT_CANCEL, 20, 0, 1, 1))
        assert client.exchange(subscribe(monitor_id=3))[0].command == wire.EVENT_ADD
    assert "it has 2 monitors" in caplog.text


def test_a_channel_past_the_limit_is_refused_alone(monkeypatch):
    monkeypatch.setattr(Limits, "for_store", lambda _: Limits(1, 9, 9, 9))
    with Loop() as loop, Wire(loop.serve(Store([PvSpec("number")])).port) as client:
        assert [len(client.exchange(create("number", cid))) for cid in (1, 2)] == [2, 1]
        assert client.exchange(subscribe())[0].command == wire.EVENT_ADD


def test_a_thinned_monitor_is_still_sent_every_change_of_alarm():
    store = Store([PvSpec("number")])
    store.post("number", 1)
    with Loop() as loop, Wire(loop.serve(store).port) as client:
        client.exchange(create('number.{"dec":{"n":100},"dbnd":{"abs":5}}'))
        client.exchange(subscribe())
        sent = []
        for severity in (0, 3, 3, 0):
            loop.call(store.post, "number", 1, severity, severity)
            sent.append(len(client.exchange()))
        assert sent == [0, 1, 0, 1]
