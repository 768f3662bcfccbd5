"""An event loop in a thread, for tests that hold both ends of a connection; and a client that speaks raw bytes."""

import asyncio
import socket
import threading
from contextlib import ExitStack

import caproto

from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.server import Server
from nlbpm.loopback import HOST, free_port


class Loop(ExitStack):
    """Fails the test if any callback on the loop raised."""

    def __init__(self):
        super().__init__()
        self._loop = asyncio.new_event_loop()
        self._failures = []
        self._loop.set_exception_handler(lambda _, context: self._failures.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self.callback(self._stop)

    def _stop(self):
        async def finish_tasks():
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

        asyncio.run_coroutine_threadsafe(finish_tasks(), self._loop).result(30)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert not self._failures

    def call(self, function, *arguments, **keywords):
        async def on_loop():
            return function(*arguments, **keywords)

        return asyncio.run_coroutine_threadsafe(on_loop(), self._loop).result(60)

    def start(self, service):
        self.call(service.__enter__)
        self.callback(self.call, service.__exit__)
        return service

    def serve(self, store, writes=None, port=None):
        return self.start(Server(store, ServerSettings(port or free_port(), (HOST,)), writes))


class RawClient:
    """Sends whatever it is given, and parses the replies with caproto."""

    def __init__(self, port, user="tester", source=HOST, receive_buffer=None):
        self.socket = socket.socket()
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.socket.settimeout(30)
        self.socket.bind((source, 0))
        self.socket.connect((HOST, port))
        self._data = bytearray()
        self.send(
            caproto.VersionRequest(0, 13), caproto.ClientNameRequest(user), caproto.HostNameRequest("here")
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(map(bytes, messages)))

    def next(self):
        """The next message, or None when the server has closed the connection."""
        while True:
            self._data, message, _ = caproto._commands.read_from_bytestream(self._data, caproto.SERVER)
            if message is not caproto.NEED_DATA:
                return message
            try:
                data = self.socket.recv(65536)
            except ConnectionResetError:
                return None
            if not data:
                return None
            self._data += data

    def until(self, kind):
        """The messages up to and including the first of this class, or up to the end."""
        messages = []
        while (message := self.next()) is not None:
            messages.append(message)
            if isinstance(message, kind):
                break
        return messages

    def open(self, name, cid=1):
        """The channel's server id; `rights` is set to what the server said."""
        self.send(caproto.CreateChanRequest(name, cid, 13))
        *_, rights, created = self.until(caproto.CreateChanResponse)
        self.rights = int(rights.access_rights)
        return created.sid

    def monitor(self, name, monitor_id=1, dbr=20, mask=5):
        sid = self.open(name, monitor_id)
        self.send(caproto.EventAddRequest(dbr, 0, sid, monitor_id, 0, 0, 0, mask))
        return sid

    def sync(self):
        """All that the server sent before it answered an echo."""
        self.send(caproto.EchoRequest())
        return self.until(caproto.EchoResponse)[:-1]
