"""A loopback hop in front of a Channel Access server, which can drop everything without telling either end."""

import contextlib
import selectors
import socket
import threading

from nlbpm.ca.protocol import Command, pack_header, split_datagram
from nlbpm.loopback import HOST, free_port
from support import wire


class Relay:
    def __init__(self, server_port):
        self.port, self._server = free_port(), (HOST, server_port)
        self._selector = selectors.DefaultSelector()
        self._sockets, self._dead, self._far_end = [], set(), {}
        self._is_cut, self._running, self._searcher = False, True, None
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.bind((HOST, self.port))
        self._watch(udp, self._pass_datagram)
        self._watch(socket.create_server((HOST, self.port)), self._accept)
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        for each in (*self._sockets, self._selector):
            each.close()

    def cut(self):
        self._is_cut = True
        self._dead.update(list(self._far_end))

    def restore(self):
        self._is_cut = False

    def _watch(self, each, handler):
        self._sockets.append(each)
        self._selector.register(each, selectors.EVENT_READ, handler)

    def _run(self):
        while self._running:
            for key, _ in self._selector.select(0.05):
                with contextlib.suppress(OSError):
                    key.data(key.fileobj)

    def _pass_datagram(self, udp):
        data, sender = udp.recvfrom(65536)
        if self._is_cut:
            return
        if sender != self._server:
            self._searcher = sender
            udp.sendto(data, self._server)
            return
        found = [header for header, _ in split_datagram(data) if header.command == Command.SEARCH]
        replies = (
            pack_header(Command.SEARCH, 8, self.port, 0, 2**32 - 1, each.parameter2) + bytes(8)
            for each in found
        )
        udp.sendto(b"".join(replies), self._searcher)

    def _accept(self, listener):
        near, far = listener.accept()[0], socket.create_connection(self._server)
        self._far_end |= {near: far, far: near}
        for each in (near, far):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._watch(each, self._pass_bytes)

    def _pass_bytes(self, source):
        if not (data := source.recv(65536)):
            self._selector.unregister(source)
        elif source not in self._dead:
            self._far_end[source].sendall(self._passed_on(source, data))

    def _passed_on(self, source, data):
        return data


class OldServer(Relay):
    """Makes a server look older than CA 4.13: it tells `version` or none, and a count of 0 gets no elements."""

    def __init__(self, server_port, version):
        super().__init__(server_port)
        self._version, self._partial, self._of_nothing = version, {}, set()

    def _passed_on(self, source, data):
        from_server, passed = source.getpeername() == self._server, b""
        message, rest = wire.split(self._partial.get(source, b"") + data)
        while message is not None:
            passed += self._as_of_old(message) if from_server else self._noted(message)
            message, rest = wire.split(rest)
        self._partial[source] = rest
        return passed

    def _noted(self, request):
        if request.command == wire.EVENT_ADD and request.count == 0:
            self._of_nothing.add(request.second)
        return bytes(request)

    def _as_of_old(self, reply):
        if reply.command == wire.VERSION:
            return b"" if self._version is None else bytes(reply._replace(count=self._version))
        if reply.command == wire.EVENT_ADD and reply.second in self._of_nothing:
            return bytes(reply._replace(count=0))
        return bytes(reply)
