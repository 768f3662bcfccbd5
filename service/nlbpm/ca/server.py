"""A Channel Access server for a `Store`: it answers searches, sends beacons and keeps the clients' sessions."""

import asyncio
import contextlib
import errno
import logging
import socket
import time

import caproto

from nlbpm.ca.channels import find_channel
from nlbpm.ca.environment import ANY_INTERFACE, ServerSettings, broadcast_addresses
from nlbpm.ca.monitors import Monitors
from nlbpm.ca.protocol import VERSION, Command, pack_header, read_text, split_datagram
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.session import Session
from nlbpm.ca.store import Store
from nlbpm.errors import InputError

MOST_CLIENTS = 512
MOST_CLIENTS_PER_ADDRESS = 256
_LARGEST_SEARCH = 4096
_COMPLAINT_INTERVAL = 1.0
log = logging.getLogger(__name__)


class Server:
    """Serves from entering its `with` block, on the running event loop, until leaving it."""

    def __init__(self, store: Store, settings: ServerSettings, writes: Writes | None = None) -> None:
        self.store = store
        self.port = settings.port
        self.sessions: list[Session] = []
        self._settings, self._writes = settings, writes or Writes()
        self._sockets: list[socket.socket] = []
        self._flush_booked = False
        self._last_complaint = -_COMPLAINT_INTERVAL
        self._beacon_timer: asyncio.TimerHandle | None = None
        Monitors(store).updates()  # Compile before the first client comes.

    def __enter__(self) -> "Server":
        self._loop = asyncio.get_running_loop()
        try:
            for interface in self._settings.interfaces:
                self._listen(interface)
        except OSError as error:
            self.close()
            raise InputError(
                f"cannot serve on {interface}:{self._settings.port}: {error.strerror}. "
                "Check EPICS_CAS_INTF_ADDR_LIST and EPICS_CAS_SERVER_PORT"
            ) from error
        self.store.on_post = self._book_flush
        beacon = self._open(socket.SOCK_DGRAM)
        beacon.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        beacon.bind((self._settings.interfaces[0], 0))
        self._send_beacon(beacon, 0, 0.02)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.store.on_post = lambda: None
        if self._beacon_timer is not None:
            self._beacon_timer.cancel()
        for session in list(self.sessions):
            session.close()
        while self._sockets:
            self._loop.remove_reader(self._sockets[-1].fileno())
            self._sockets.pop().close()

    def _open(self, kind: int) -> socket.socket:
        opened = socket.socket(socket.AF_INET, kind)
        self._sockets.append(opened)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        opened.setblocking(False)
        return opened

    def _listen(self, interface: str) -> None:
        listener = self._open(socket.SOCK_STREAM)
        try:
            listener.bind((interface, self.port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE or interface != self._settings.interfaces[0]:
                raise
            listener.bind((interface, 0))
            self.port = listener.getsockname()[1]
            log.warning(
                "another server has TCP port %d, so this one uses %d. A unicast search reaches only one of them: "
                "give each its own EPICS_CAS_SERVER_PORT",
                self._settings.port,
                self.port,
            )
        listener.listen(MOST_CLIENTS)
        self._loop.add_reader(listener.fileno(), self._accept, listener)
        # A socket bound to one address hears no broadcast, and one bound to a broadcast address cannot reply.
        heard = [interface] if interface == ANY_INTERFACE else [interface, *broadcast_addresses(interface)]
        sockets = [self._open(socket.SOCK_DGRAM) for _ in heard]
        for searches, address in zip(sockets, heard, strict=True):
            searches.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            searches.bind((address, self._settings.port))
            self._loop.add_reader(searches.fileno(), self._answer_search, searches, sockets[0])

    def _answer_search(self, searches: socket.socket, replies: socket.socket) -> None:
        with contextlib.suppress(OSError):
            data, sender = searches.recvfrom(_LARGEST_SEARCH)
            if sender[0] in self._settings.ignored:
                return
            version, found = bytes(caproto.VersionResponse(VERSION)), []
            for header, payload in split_datagram(data):
                if header.command == Command.VERSION:  # libca times its searches by the number echoed here.
                    version = pack_header(Command.VERSION, 0, header.data_type, VERSION, header.parameter1, 0)
                elif header.command == Command.SEARCH and find_channel(self.store, read_text(payload)):
                    found.append(bytes(caproto.SearchResponse(self.port, None, header.parameter1, VERSION)))
            if found:
                replies.sendto(version + b"".join(found), sender)

    def _send_beacon(self, sender: socket.socket, number: int, delay: float) -> None:
        beacon = bytes(caproto.Beacon(VERSION, self.port, number % 2**32, self._settings.interfaces[0]))
        for address in self._settings.beacons:
            with contextlib.suppress(OSError):
                sender.sendto(beacon, address)
        following = min(2 * delay, self._settings.beacon_period)
        self._beacon_timer = self._loop.call_later(delay, self._send_beacon, sender, number + 1, following)

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, (address, port) = listener.accept()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):  # The listener stays readable: do not spin on it.
                self._complain("cannot accept a client: %s", error.strerror)
                self._loop.remove_reader(listener.fileno())
                self._loop.call_later(1.0, self._accept_again, listener)
            return
        neighbours = sum(session.peer.address == address for session in self.sessions)
        if address in self._settings.ignored:
            connection.close()
        elif len(self.sessions) >= MOST_CLIENTS or neighbours >= MOST_CLIENTS_PER_ADDRESS:
            self._complain(
                "refused a client at %s: %d connected, %d from there", address, len(self.sessions), neighbours
            )
            connection.close()
        else:
            try:
                self.sessions.append(
                    Session(connection, Peer(address, port), self.store, self._writes, self._left)
                )
            except OSError:
                connection.close()

    def _accept_again(self, listener: socket.socket) -> None:
        if listener in self._sockets:
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _left(self, session: Session, reason: str | None) -> None:
        self.sessions.remove(session)
        if reason is not None:
            self._complain("dropped client %s: %s", session.peer, reason)

    def _complain(self, message: str, *values: object) -> None:
        if (now := time.monotonic()) - self._last_complaint >= _COMPLAINT_INTERVAL:
            self._last_complaint = now
            log.warning(message, *values)

    def _book_flush(self) -> None:
        if not self._flush_booked:
            self._flush_booked = True
            self._loop.call_soon(self._flush_if_booked)

    def _flush_if_booked(self) -> None:
        if self._flush_booked:
            self.flush()

    def flush(self) -> None:
        """Send what has been posted now, instead of at the loop's next turn.

        The highest Channel Access priority goes first, then the fewest monitors: feedback before displays.
        """
        self._flush_booked = False
        for session in sorted(self.sessions, key=lambda session: (-session.priority, len(session.monitors))):
            session.send_updates()
