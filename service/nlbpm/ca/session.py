"""The server's side of one client's connection.

No client can hold up another: its requests are taken a short turn at a time, and neither requests nor updates are
taken while it has not read what it was last sent.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable

from nlbpm.ca.channels import Channel
from nlbpm.ca.protocol import (
    NORMAL,
    STRING_SIZE,
    TOO_LARGE,
    VERSION,
    Command,
    Header,
    ProtocolError,
    RefusedError,
    pack_header,
    read_header,
)
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.requests import HANDLERS, Requests
from nlbpm.ca.store import Store
from nlbpm.ca.stream import Stream

LARGEST_REQUEST = 16_384  # or a put of the longest writable array as text, if that is more
_TURN_SECONDS = 0.0003
_TURN_BYTES = 256 * 1024
_UNSENT_IN_KERNEL = 64 * 1024  # all that a stalled client can be sent that is not the newest
_PUTS = (Command.WRITE, Command.WRITE_NOTIFY)


class Session(Stream):
    """`on_limit(why)` is called for each request that a limit refuses."""

    def __init__(
        self,
        connection: socket.socket,
        peer: Peer,
        store: Store,
        writes: Writes,
        on_close: Callable[["Session", str | None], None],
        on_limit: Callable[[str], None] = lambda why: None,
    ) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (("TCP_NOTSENT_LOWAT", _UNSENT_IN_KERNEL), ("TCP_KEEPIDLE", 60)):
            with contextlib.suppress(AttributeError, OSError):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self._requests = Requests(store, writes, peer, connection.getsockname()[1], on_limit)
        super().__init__(connection, 2 * LARGEST_REQUEST)
        self.peer = peer
        self.monitors, self.channels = self._requests.monitors, self._requests.channels
        self._store, self._writes, self._on_close = store, writes, on_close
        self._largest_request = max(LARGEST_REQUEST, STRING_SIZE * store.longest_writable)
        self._putting: asyncio.Task[None] | None = None
        self._turn_booked = False

    def rank(self) -> tuple[int, int]:
        """The highest Channel Access priority goes first, then the fewest monitors: feedback before displays."""
        return -self._requests.priority, len(self.monitors)

    def greet(self) -> None:
        self.send(pack_header(Command.VERSION, 0, 0, VERSION, 0, 0))

    def closed(self, reason: str | None) -> None:
        self._on_close(self, reason)
        self._release()

    def _release(self) -> None:
        """In turns, since freeing all of a gateway's channels at once would hold up frames."""
        if self._requests.release_some():
            self.loop.call_soon(self._release)

    def drained(self) -> None:
        self.process()

    def send_updates(self, replies: bytes = b"") -> None:
        """In one write with any replies, or a client that never stops asking for long arrays would get no update."""
        if self._requests.events_on and not self.unsent:
            self.send(replies + self.monitors.updates())
            if self.monitors.behind:
                self._book_turn()
        else:
            self.send(replies)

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
            if (reply := self._take_request()) is None:
                wants_more = True
                break
            replies += reply
            if self.start < self.end and (len(replies) > _TURN_BYTES or time.perf_counter() > until):
                self._book_turn()
                break
        self.set_reading(wants_more)
        self.send_updates(bytes(replies))

    def _take_request(self) -> bytes | None:
        """The reply to the next request, or None while that is incomplete."""
        if (request := read_header(self.view, self.start, self.end)) is None:
            return None
        if request.command not in HANDLERS and request.command not in _PUTS:
            raise ProtocolError(f"unknown command {request.command}")
        size = request.size + request.payload_size
        if request.payload_size > self._largest_request:
            self.pass_over(size)
            return self._requests.refusal(
                request, TOO_LARGE, f"a request may have {self._largest_request} bytes"
            )
        if self.end - self.start < size:
            self.make_room(size)
            return None
        payload = bytes(self.view[self.start + request.size : self.start + size])
        self.start += size
        if request.command in _PUTS:
            return self._start_put(request, payload)
        return self._requests.answer(request, payload)

    def _start_put(self, request: Header, payload: bytes) -> bytes:
        """The client's later requests wait, so that a read after a put sees it."""
        try:
            channel = self._requests.channel(request.parameter1)
        except RefusedError as refusal:
            return self._requests.refusal(request, refusal.status, str(refusal))
        self._putting = self.loop.create_task(self._put(channel, request, payload))
        self._putting.add_done_callback(self._put_done)
        return b""

    async def _put(self, channel: Channel, request: Header, payload: bytes) -> None:
        outcome = await self._writes.put(self._store, channel, self.peer, request, payload)
        self.send_updates()
        if request.command == Command.WRITE_NOTIFY:
            fields = request.data_type, request.data_count, outcome, request.parameter2
            self.send(pack_header(request.command, 0, *fields))
        elif outcome != NORMAL:
            self.send(self._requests.refusal(request, outcome, channel.spec.name))
        await asyncio.sleep(self._writes.pause)

    def _put_done(self, task: "asyncio.Task[None]") -> None:
        self._putting = None
        if not task.cancelled():
            task.result()  # A failure here is the server's own, and must reach the loop's handler.
            self.process()
