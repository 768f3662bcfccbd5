"""A Channel Access server for a `Store`: it answers searches, sends beacons and keeps the clients' sessions."""

import asyncio
import contextlib
import errno
import logging
import socket
import sys
import time
from functools import partial
from itertools import product

import caproto

from nlbpm.ca.beacons import Beacons
from nlbpm.ca.channels import find_channel
from nlbpm.ca.environment import (
    ANY_INTERFACE,
    ServerSettings,
    broadcast_addresses,
    own_addresses,
)
from nlbpm.ca.monitors import compile_monitors
from nlbpm.ca.protocol import VERSION, Command, pack_header, read_text, split_datagram
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.session import Session
from nlbpm.ca.store import Store
from nlbpm.errors import TemporaryError

MOST_CLIENTS = 512
MOST_CLIENTS_PER_ADDRESS = 256
_LARGEST_SEARCH = 16_384
_IP_MULTICAST_ALL = 49  # Linux only, and the socket module does not name it
_COMPLAINT_INTERVAL = 1.0
log = logging.getLogger(__name__)


def _join(searches: socket.socket, group: str, interface: str) -> None:
    if sys.platform == "linux":  # Or it would hear the group on every interface where anybody has joined it.
        searches.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    membership = socket.inet_aton(group) + socket.inet_aton(interface)
    searches.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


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
        self._beacons: Beacons | None = None
        compile_monitors()  # Before the first client comes.

    def __enter__(self) -> "Server":
        self._loop = asyncio.get_running_loop()
        try:
            self._listen_on_one_port()
            for interface in self._settings.interfaces:
                self._hear_searches(interface)
        except OSError as error:
            self.close()
            addresses = " ".join((*self._settings.interfaces, *self._settings.groups))
            raise TemporaryError(  # At boot, the address may not be up yet.
                f"cannot serve on {addresses}:{self._settings.port}: {error.strerror}. "
                "Check EPICS_CAS_INTF_ADDR_LIST and EPICS_CAS_SERVER_PORT"
            ) from error
        self.store.on_post = self._book_flush
        self._beacons = Beacons(self._settings, self.port)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.store.on_post = lambda: None
        if self._beacons is not None:
            self._beacons.close()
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

    def _listen_on_one_port(self) -> None:
        try:
            self._listen(self._settings.port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            self.close()
            self._listen(0)
            log.warning(
                "another server has TCP port %d, so this one uses %d. A unicast search reaches only one of them: "
                "give each its own EPICS_CAS_SERVER_PORT",
                self._settings.port,
                self.port,
            )

    def _listen(self, port: int) -> None:
        for interface in self._settings.interfaces:
            listener = self._open(socket.SOCK_STREAM)
            listener.bind((interface, port))
            self.port = port = listener.getsockname()[1]
            listener.listen(MOST_CLIENTS)
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _hear_searches(self, interface: str) -> None:
        replies = self._search_socket(interface)
        if interface == ANY_INTERFACE:
            for group, own in product(self._settings.groups, own_addresses()):
                with contextlib.suppress(OSError):  # An interface with two addresses has joined already.
                    _join(replies, group, own)
            return
        # A socket bound to one address hears no broadcast, and one bound to a broadcast address cannot reply.
        for address in broadcast_addresses(interface):
            self._search_socket(address, replies)
        for group in self._settings.groups:
            _join(self._search_socket(group, replies), group, interface)

    def _search_socket(self, address: str, replies: socket.socket | None = None) -> socket.socket:
        searches = self._open(socket.SOCK_DGRAM)
        searches.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        searches.bind((address, self._settings.port))
        self._loop.add_reader(searches.fileno(), self._answer_search, searches, replies or searches)
        return searches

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
                    found.append(bytes(caproto.SearchResponse(self.port, None, header.parameter2, VERSION)))
            if found:
                replies.sendto(version + b"".join(found), sender)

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
            self._admit(connection, Peer(address, port))

    def _admit(self, connection: socket.socket, peer: Peer) -> None:
        on_limit = partial(self._complain, "refused a request of client %s: %s", peer)
        try:
            session = Session(connection, peer, self.store, self._writes, self._left, on_limit)
        except OSError:
            connection.close()
            return
        self.sessions.append(session)
        session.greet()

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

    def expect_flush(self) -> None:
        """The caller will `flush` before it yields, so its posts need not book a turn of the loop."""
        self._flush_booked = True

    def flush(self) -> None:
        """Send what has been posted now, instead of at the loop's next turn."""
        self._flush_booked = False
        for session in sorted(self.sessions, key=Session.rank):
            session.send_updates()
