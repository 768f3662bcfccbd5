"""A TCP connection on the event loop, read into one buffer that grows only when a message needs it."""

import asyncio
import socket

import numpy as np

from nlbpm.arrays import Bytes
from nlbpm.ca.protocol import ProtocolError


class Stream:
    """Subclasses take whole messages from `view[start:end]` in `received`, and move `start` past them."""

    def __init__(self, connection: socket.socket, buffer_size: int) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.loop = asyncio.get_running_loop()
        self.buffer: Bytes = np.empty(buffer_size, np.uint8)
        self.view = self.buffer.data
        self.start = self.end = 0
        self.unsent = bytearray()
        self.is_open = True
        self._socket = connection
        self._reading = False
        self._to_pass_over = 0
        self.set_reading(True)

    def received(self) -> None:
        raise NotImplementedError

    def drained(self) -> None:
        """Called when the peer has taken all that was waiting for it."""

    def closed(self, reason: str | None) -> None:
        """Called once. The reason is None when either side left in the ordinary way."""

    def make_room(self, size: int) -> None:
        """Let the buffer hold a message of this size."""
        if size > len(self.buffer):
            unread = self.buffer[self.start : self.end]
            self.buffer = np.empty(size, np.uint8)
            self.buffer[: len(unread)] = unread
            self.view = self.buffer.data
            self.start, self.end = 0, len(unread)

    def pass_over(self, size: int) -> None:
        """Move `start` past this many bytes, even if some are still to come."""
        here = min(size, self.end - self.start)
        self.start += here
        self._to_pass_over = size - here

    def set_reading(self, reading: bool) -> None:
        if self.is_open and reading != self._reading:
            self._reading = reading
            if reading:
                self.loop.add_reader(self._socket.fileno(), self.read)
            else:
                self.loop.remove_reader(self._socket.fileno())

    def read(self) -> None:
        if self.start:
            left = self.end - self.start
            if left:
                self.view[:left] = self.view[self.start : self.end]
            self.start, self.end = 0, left
        try:
            size = self._socket.recv_into(self.view[self.end :])
        except BlockingIOError:
            return
        except OSError as error:
            self._lost(error)
            return
        if size:
            self.end += size
            if self._to_pass_over:
                self.pass_over(self._to_pass_over)
            self.process()
        else:
            self.close()

    def process(self) -> None:
        try:
            if self.is_open:
                self.received()
        except ProtocolError as error:
            self.close(str(error))

    def send(self, data: bytes) -> None:
        if not self.is_open or not data:
            return
        if self.unsent:
            self.unsent += data
        elif (sent := self._write(data)) < len(data) and self.is_open:
            self.unsent += memoryview(data)[sent:]
            self.loop.add_writer(self._socket.fileno(), self._write_unsent)

    def _write(self, data: bytes | bytearray) -> int:
        try:
            return self._socket.send(data)
        except BlockingIOError:
            return 0
        except (BrokenPipeError, ConnectionResetError):
            return len(data)  # The peer has left. Its last puts are still to be read, and then the end.
        except OSError as error:
            self._lost(error)
            return 0

    def _write_unsent(self) -> None:
        sent = self._write(self.unsent)
        del self.unsent[:sent]
        if self.is_open and not self.unsent:
            self.loop.remove_writer(self._socket.fileno())
            self.drained()

    def _lost(self, error: OSError) -> None:
        self.close(None if isinstance(error, ConnectionResetError | BrokenPipeError) else str(error))

    def close(self, reason: str | None = None) -> None:
        if self.is_open:
            self.set_reading(False)
            self.is_open = False
            self.loop.remove_writer(self._socket.fileno())
            self._socket.close()
            self.closed(reason)
