"""What each request of one client does, and its reply. Whatever is refused, the connection stays."""

from collections.abc import Callable
from dataclasses import dataclass

from nlbpm.ca.channels import Channel, find_channel
from nlbpm.ca.encoding import Encoder
from nlbpm.ca.monitors import Monitors, never_changes
from nlbpm.ca.protocol import (
    BAD_CHANNEL,
    BAD_MASK,
    BAD_MONITOR,
    INTERNAL,
    NO_MEMORY,
    READ_RIGHT,
    SENDER_ADDRESS,
    WRITE_RIGHT,
    Command,
    Header,
    RefusedError,
    error_reply,
    pack_header,
    read_text,
)
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.store import Store

_LONGEST_NAME = 64
_HIGHEST_PRIORITY = 99
_RELEASED_AT_ONCE = 500
_REPLY_IF_MISSING = 10
_NO_CHANNEL = 0xFFFFFFFF
_SERVER_IDS = 2**31  # so that one and a monitor's id fit a signed 64-bit key
_ON_A_CHANNEL = (
    Command.EVENT_ADD,
    Command.EVENT_CANCEL,
    Command.READ,
    Command.READ_NOTIFY,
    Command.WRITE,
    Command.WRITE_NOTIFY,
)


@dataclass(frozen=True)
class Limits:
    """Of one client. They grow with the ring, so that one gateway can carry every PV for all its clients."""

    channels: int
    monitors: int
    changing_monitors: int
    slow_monitors: int  # changing ones that are encoded one at a time: arrays, text and fields

    @classmethod
    def for_store(cls, store: Store) -> "Limits":
        # An archiver opens up to 16 channels for a PV, and a gateway makes up to 3 monitors of each.
        pvs = len(store.specs)
        return cls(max(65_536, 16 * pvs), max(65_536, 48 * pvs), max(65_536, 8 * pvs), max(8_192, 6 * pvs))


class Requests:
    """A channel is held as its name, and made again for each request.

    So the half a million channels of a gateway are plain numbers and text, which cost little memory and which the
    garbage collector does not look into. A monitor of what never changes is answered once and is only remembered.
    """

    def __init__(
        self, store: Store, writes: Writes, peer: Peer, port: int, on_limit: Callable[[str], None]
    ) -> None:
        self.priority = 0
        self.events_on = True
        self.monitors = Monitors(store)
        self.channels: dict[int, tuple[int, str]] = {}  # by our id: the client's id and the name
        self._subscribed: dict[int, dict[int, tuple[int, int]]] = {}  # by our id and its: the type and count
        self._subscriptions = 0
        self._store, self._writes, self._peer, self._port = store, writes, peer, port
        self._limits, self._on_limit = Limits.for_store(store), on_limit
        self._last_sid = 0

    def answer(self, request: Header, payload: bytes) -> bytes:
        try:
            return HANDLERS[request.command](self, request, payload)
        except RefusedError as refusal:
            return self.refusal(request, refusal.status, str(refusal))

    def refusal(self, request: Header, status: int, text: str) -> bytes:
        cid = _NO_CHANNEL
        if request.command in _ON_A_CHANNEL and request.parameter1 in self.channels:
            cid, _ = self.channels[request.parameter1]
        return error_reply(request, cid, status, text)

    def channel(self, sid: int) -> Channel:
        if sid not in self.channels or (channel := find_channel(self._store, self.channels[sid][1])) is None:
            raise RefusedError(BAD_CHANNEL, f"no channel has the id {sid}")
        return channel

    def release_some(self) -> bool:
        """Once the client has left, forget a few of its channels. Returns whether there are more."""
        for _ in range(min(len(self.channels), _RELEASED_AT_ONCE)):
            sid, _channel = self.channels.popitem()
            self._subscribed.pop(sid, None)
        return bool(self.channels)

    def _version(self, request: Header, _: bytes) -> bytes:
        self.priority = min(request.data_type, _HIGHEST_PRIORITY)
        return b""

    def _identify(self, request: Header, payload: bytes) -> bytes:
        if self.channels:  # The rights already told would no longer be true.
            raise RefusedError(INTERNAL, "a user or host name after the first channel is ignored")
        name = read_text(payload)[:_LONGEST_NAME]
        if request.command == Command.CLIENT_NAME:
            self._peer.user = name
        else:
            self._peer.host = name
        return b""

    def _search(self, request: Header, payload: bytes) -> bytes:
        if find_channel(self._store, read_text(payload)) is not None:
            # No payload, unlike the reply over UDP: CAJ 2.4.9 fails on one.
            return pack_header(Command.SEARCH, 0, self._port, 0, SENDER_ADDRESS, request.parameter2)
        if payload and request.data_type == _REPLY_IF_MISSING:
            return _repeated(request, Command.NOT_FOUND)
        return b""

    def _create(self, request: Header, payload: bytes) -> bytes:
        if not payload:
            return b""
        cid, name = request.parameter1, read_text(payload)
        channel = find_channel(self._store, name)
        if channel is not None and len(self.channels) >= self._limits.channels:
            self._on_limit(f"it has {self._limits.channels} channels")
            channel = None
        if channel is None:
            return pack_header(Command.CREATE_FAILED, 0, 0, 0, cid, 0)
        sid = self._free_sid()
        self.channels[sid] = cid, name
        rights = READ_RIGHT | WRITE_RIGHT if self._writes.allowed(channel, self._peer) else READ_RIGHT
        created = pack_header(Command.CREATE_CHANNEL, 0, channel.spec.kind, channel.spec.count, cid, sid)
        return pack_header(Command.ACCESS_RIGHTS, 0, 0, 0, cid, rights) + created

    def _free_sid(self) -> int:
        while True:
            self._last_sid = (self._last_sid + 1) % _SERVER_IDS
            if self._last_sid not in self.channels:
                return self._last_sid

    def _clear(self, request: Header, _: bytes) -> bytes:
        sid = request.parameter1
        self.channel(sid)
        for monitor_id in list(self._subscribed.get(sid, ())):
            self._drop_monitor(sid, monitor_id)
        self._subscribed.pop(sid, None)
        del self.channels[sid]
        return _repeated(request, Command.CLEAR_CHANNEL)

    def _encoder(self, request: Header) -> Encoder:
        return Encoder(self._store, self.channel(request.parameter1), request.data_type, request.data_count)

    def _read(self, request: Header, _: bytes) -> bytes:
        return self._encoder(request).message(Command.READ_NOTIFY, request.parameter2)

    def _read_the_old_way(self, request: Header, _: bytes) -> bytes:
        encoder = self._encoder(request)
        cid, _name = self.channels[request.parameter1]
        return encoder.old_message(cid, request.parameter2)

    def _subscribe(self, request: Header, payload: bytes) -> bytes:
        sid, monitor_id = request.parameter1, request.parameter2
        encoder, mask = self._encoder(request), int.from_bytes(payload[12:14])
        if len(payload) < 14 or mask == 0:
            raise RefusedError(BAD_MASK, "a monitor needs an event mask")
        # CAJ asks again with the same ids when a quiet connection answers again.
        if monitor_id in self._subscribed.get(sid, ()):
            self._drop_monitor(sid, monitor_id)
        self._check_room(self._subscriptions, self._limits.monitors, "monitors")
        reply = b""
        if never_changes(encoder.channel, mask):
            reply = encoder.message(Command.EVENT_ADD, monitor_id)
        else:
            self._check_room(
                len(self.monitors), self._limits.changing_monitors, "monitors of changing values"
            )
            if not encoder.has_fixed_layout:
                what = "monitors of changing arrays, text and fields"
                self._check_room(self.monitors.encoded_singly, self._limits.slow_monitors, what)
            self.monitors.add(_key(sid, monitor_id), encoder, mask)
        self._subscribed.setdefault(sid, {})[monitor_id] = request.data_type, request.data_count
        self._subscriptions += 1
        return reply

    def _check_room(self, held: int, limit: int, what: str) -> None:
        if held >= limit:
            self._on_limit(f"it has {limit} {what}")
            raise RefusedError(NO_MEMORY, f"one client may have {limit} {what}")

    def _unsubscribe(self, request: Header, _: bytes) -> bytes:
        sid, monitor_id = request.parameter1, request.parameter2
        name = self.channel(sid).spec.name
        if monitor_id not in self._subscribed.get(sid, ()):
            raise RefusedError(BAD_MONITOR, name)
        data_type, count = self._drop_monitor(sid, monitor_id)
        return pack_header(Command.EVENT_ADD, 0, data_type, count, sid, monitor_id)

    def _drop_monitor(self, sid: int, monitor_id: int) -> tuple[int, int]:
        self._subscriptions -= 1
        if _key(sid, monitor_id) in self.monitors:
            self.monitors.remove(_key(sid, monitor_id))
        return self._subscribed[sid].pop(monitor_id)

    def _flow(self, request: Header, _: bytes) -> bytes:
        self.events_on = request.command == Command.EVENTS_ON
        return b""

    def _echo(self, request: Header, payload: bytes) -> bytes:
        return _repeated(request, request.command, payload if request.command == Command.ECHO else b"")


def _key(sid: int, monitor_id: int) -> int:
    """As in base, a monitor's id need be unique only within its channel."""
    return sid << 32 | monitor_id


def _repeated(request: Header, command: int, payload: bytes = b"") -> bytes:
    fields = request.data_type, request.data_count, request.parameter1, request.parameter2
    return pack_header(command, len(payload), *fields) + payload


HANDLERS: dict[int, Callable[[Requests, Header, bytes], bytes]] = {
    Command.VERSION: Requests._version,
    Command.CLIENT_NAME: Requests._identify,
    Command.HOST_NAME: Requests._identify,
    Command.SEARCH: Requests._search,
    Command.CREATE_CHANNEL: Requests._create,
    Command.CLEAR_CHANNEL: Requests._clear,
    Command.READ: Requests._read_the_old_way,
    Command.READ_NOTIFY: Requests._read,
    Command.EVENT_ADD: Requests._subscribe,
    Command.EVENT_CANCEL: Requests._unsubscribe,
    Command.EVENTS_OFF: Requests._flow,
    Command.EVENTS_ON: Requests._flow,
    Command.ECHO: Requests._echo,
    Command.READ_SYNC: Requests._echo,
}
