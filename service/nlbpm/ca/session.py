"""The server's side of one client's connection.

No client can hold up another: its requests are taken a short turn at a time, and neither requests nor updates are
taken while it has not read what it was last sent.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import caproto

from nlbpm.ca.channels import Channel, find_channel
from nlbpm.ca.encoding import Encoder
from nlbpm.ca.monitors import Monitors
from nlbpm.ca.protocol import (
    BAD_MONITOR,
    NORMAL,
    STRING_SIZE,
    VERSION,
    Command,
    Header,
    ProtocolError,
    error_reply,
    pack_header,
    read_header,
    read_text,
)
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.store import Store
from nlbpm.ca.stream import Stream

MOST_CHANNELS = 65_536
MOST_MONITORS = 65_536
MOST_ARRAY_MONITORS = 8_192
LARGEST_REQUEST = 16_384
_LONGEST_NAME = 64
_TURN_SECONDS = 0.0003
_TURN_BYTES = 256 * 1024
_UNSENT_IN_KERNEL = 64 * 1024  # all that a stalled client can be sent that is not the newest
_READ, _READ_WRITE = 1, 3


@dataclass(slots=True)
class _Opened:
    channel: Channel
    cid: int
    monitors: set[int] = field(default_factory=set)


class Session(Stream):
    def __init__(
        self,
        connection: socket.socket,
        peer: Peer,
        store: Store,
        writes: Writes,
        on_close: Callable[["Session", str | None], None],
    ) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (("TCP_NOTSENT_LOWAT", _UNSENT_IN_KERNEL), ("TCP_KEEPIDLE", 60)):
            with contextlib.suppress(AttributeError, OSError):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self._port: int = connection.getsockname()[1]
        super().__init__(connection, 2 * LARGEST_REQUEST)
        self.peer = peer
        self.priority = 0
        self.monitors = Monitors(store)
        self.channels: dict[int, _Opened] = {}
        self._store, self._writes, self._on_close = store, writes, on_close
        self._last_sid = 0
        self._events_on = True
        self._putting: asyncio.Task[None] | None = None
        self._turn_booked = False

    def closed(self, reason: str | None) -> None:
        self._on_close(self, reason)

    def drained(self) -> None:
        self.process()

    def send_updates(self) -> None:
        if self._events_on and not self.unsent:
            self.send(self.monitors.updates())
            if self.monitors.behind:
                self._book_turn()

    def _book_turn(self) -> None:
        if not self._turn_booked and not self.unsent:
            self._turn_booked = True
            self.loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self._turn_booked = False
        self.process()

    def received(self) -> None:
        replies = bytearray()
        until = time.perf_counter() + _TURN_SECONDS
        wants_more = False
        while not self.unsent and self._putting is None:
            header = read_header(self.view, self.start, self.end)
            if header is not None:
                limit = max(LARGEST_REQUEST, STRING_SIZE * self._store.longest_writable)
                if header.payload_size > limit:
                    raise ProtocolError(f"a request of {header.payload_size} bytes; the limit is {limit}")
                self.make_room(header.size + header.payload_size)
            if header is None or (end := self.start + header.size + header.payload_size) > self.end:
                wants_more = True
                break
            payload = bytes(self.view[self.start + header.size : end])
            self.start = end
            if (handle := _HANDLERS.get(header.command)) is None:
                raise ProtocolError(f"unknown command {header.command}")
            replies += handle(self, header, payload)
            if self.start < self.end and (len(replies) > _TURN_BYTES or time.perf_counter() > until):
                self._book_turn()
                break
        self.set_reading(wants_more)
        # In one write with the replies, or a client that never stops asking for long arrays would get no update.
        self.send(bytes(replies) + (self.monitors.updates() if self._events_on and not self.unsent else b""))
        if self._events_on and self.monitors.behind:
            self._book_turn()

    def _opened(self, sid: int) -> _Opened:
        if sid not in self.channels:
            raise ProtocolError(f"no channel has the id {sid}")
        return self.channels[sid]

    def _version(self, header: Header, _: bytes) -> bytes:
        self.priority = min(header.data_type, 99)
        return bytes(caproto.VersionResponse(VERSION))

    def _identify(self, header: Header, payload: bytes) -> bytes:
        if not self.channels:  # The rights already told would no longer be true.
            name = read_text(payload)[:_LONGEST_NAME]
            if header.command == Command.CLIENT_NAME:
                self.peer.user = name
            else:
                self.peer.host = name
        return b""

    def _search(self, header: Header, payload: bytes) -> bytes:
        if find_channel(self._store, read_text(payload)) is None:
            return b""
        return bytes(caproto.SearchResponse(self._port, None, header.parameter1, VERSION))

    def _create(self, header: Header, payload: bytes) -> bytes:
        cid = header.parameter1
        channel = find_channel(self._store, read_text(payload))
        if channel is None or len(self.channels) >= MOST_CHANNELS:
            return bytes(caproto.CreateChFailResponse(cid))
        self._last_sid = sid = (self._last_sid + 1) % 2**32
        self.channels[sid] = _Opened(channel, cid)
        rights = _READ_WRITE if self._writes.allowed(channel, self.peer) else _READ
        created = pack_header(
            Command.CREATE_CHANNEL, 0, channel.spec.kind, channel.spec.length or 1, cid, sid
        )
        return bytes(caproto.AccessRightsResponse(cid, rights)) + created

    def _clear(self, header: Header, _: bytes) -> bytes:
        for monitor_id in self._opened(header.parameter1).monitors:
            self.monitors.remove(monitor_id)
        del self.channels[header.parameter1]
        return bytes(caproto.ClearChannelResponse(header.parameter1, header.parameter2))

    def _encoder(self, header: Header) -> Encoder:
        return Encoder(
            self._store, self._opened(header.parameter1).channel, header.data_type, header.data_count
        )

    def _read_value(self, header: Header, _: bytes) -> bytes:
        return self._encoder(header).message(Command.READ_NOTIFY, header.parameter2)

    def _subscribe(self, header: Header, payload: bytes) -> bytes:
        monitor_id = header.parameter2
        if len(payload) < 14 or monitor_id in self.monitors:
            raise ProtocolError("a monitor request that is cut short or repeats an id")
        self.monitors.add(monitor_id, self._encoder(header), int.from_bytes(payload[12:14]))
        self.channels[header.parameter1].monitors.add(monitor_id)
        if len(self.monitors) > MOST_MONITORS or self.monitors.encoded_singly > MOST_ARRAY_MONITORS:
            raise ProtocolError(
                f"over {MOST_MONITORS} monitors, or over {MOST_ARRAY_MONITORS} of arrays and text"
            )
        return b""

    def _unsubscribe(self, header: Header, _: bytes) -> bytes:
        opened, monitor_id = self._opened(header.parameter1), header.parameter2
        if monitor_id not in opened.monitors:
            return error_reply(header, opened.cid, BAD_MONITOR, opened.channel.spec.name)
        opened.monitors.remove(monitor_id)
        self.monitors.remove(monitor_id)
        return pack_header(Command.EVENT_ADD, 0, *header[2:6])

    def _flow(self, header: Header, _: bytes) -> bytes:
        self._events_on = header.command == Command.EVENTS_ON
        return b""

    def _echo(self, header: Header, _: bytes) -> bytes:
        return pack_header(header.command, 0, 0, 0, 0, 0)

    def _start_put(self, header: Header, payload: bytes) -> bytes:
        """The client's later requests wait, so that a read after a put sees it."""
        self._putting = self.loop.create_task(self._put(self._opened(header.parameter1), header, payload))
        self._putting.add_done_callback(self._put_done)
        return b""

    async def _put(self, opened: _Opened, header: Header, payload: bytes) -> None:
        outcome = await self._writes.put(opened.channel, self.peer, header, payload)
        self.send_updates()
        if header.command == Command.WRITE_NOTIFY:
            self.send(pack_header(header.command, 0, *header[2:4], outcome, header.parameter2))
        elif outcome != NORMAL:
            self.send(error_reply(header, opened.cid, outcome, opened.channel.spec.name))
        await asyncio.sleep(self._writes.pause)

    def _put_done(self, task: "asyncio.Task[None]") -> None:
        self._putting = None
        if not task.cancelled():
            task.result()  # A failure here is the server's own, and must reach the loop's handler.
            self.process()


_HANDLERS: dict[int, Callable[[Session, Header, bytes], bytes]] = {
    Command.VERSION: Session._version,
    Command.CLIENT_NAME: Session._identify,
    Command.HOST_NAME: Session._identify,
    Command.SEARCH: Session._search,
    Command.CREATE_CHANNEL: Session._create,
    Command.CLEAR_CHANNEL: Session._clear,
    Command.READ_NOTIFY: Session._read_value,
    Command.EVENT_ADD: Session._subscribe,
    Command.EVENT_CANCEL: Session._unsubscribe,
    Command.EVENTS_OFF: Session._flow,
    Command.EVENTS_ON: Session._flow,
    Command.ECHO: Session._echo,
    Command.READ_SYNC: Session._echo,
    Command.WRITE: Session._start_put,
    Command.WRITE_NOTIFY: Session._start_put,
}
