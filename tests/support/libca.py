"""A thin, blocking client on EPICS base's own libca. Each one has its own context and address list."""

import ctypes
import os
import queue
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from unittest import mock

import numpy as np
from epicscorelibs import path

from nlbpm.loopback import loopback_environment
from support.processes import wait_for

ctypes.CDLL(path.get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
lib = ctypes.CDLL(path.get_lib("ca"))
NORMAL, NO_WRITE_ACCESS, PUT_FAILED = 1, 376, 160
STRING, DOUBLE, TIME = 0, 6, 14
VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8
NO_ALARM, MINOR, MAJOR, INVALID = range(4)
ELEMENTS = ["S40", "i2", "f4", "u2", "u1", "i4", "f8"]
_OFFSETS = (ctypes.c_ushort * 39).in_dll(lib, "dbr_value_offset")
_SIZES = (ctypes.c_ushort * 39).in_dll(lib, "dbr_value_size")


class _Event(ctypes.Structure):
    _fields_ = (
        ("user", ctypes.c_void_p),
        ("channel", ctypes.c_void_p),
        ("type", ctypes.c_long),
        ("count", ctypes.c_long),
        ("data", ctypes.c_void_p),
        ("status", ctypes.c_int),
    )


_Callback = ctypes.CFUNCTYPE(None, _Event)


@dataclass
class Reply:
    outcome: int
    type: int
    metadata: bytes
    values: np.ndarray

    @classmethod
    def from_event(cls, event):
        if not event.data or event.status != NORMAL:
            return cls(event.status, event.type, b"", np.zeros(0))
        offset = _OFFSETS[event.type]
        data = ctypes.string_at(event.data, offset + event.count * _SIZES[event.type])
        element = ELEMENTS[event.type % 7 if event.type < 35 else 0]
        values = np.frombuffer(data[offset:], element)
        if element == "S40":
            values = np.array([text.partition(b"\0")[0].decode(errors="replace") for text in values.tolist()])
        return cls(event.status, event.type, data[:offset], values)

    value = property(lambda self: self.values[0].item())
    status = property(lambda self: struct.unpack_from("h", self.metadata)[0])
    severity = property(lambda self: struct.unpack_from("h", self.metadata, 2)[0])
    text = property(lambda self: self.values.tobytes().partition(b"\0")[0].decode())

    @property
    def stamp(self):
        seconds, nanoseconds = struct.unpack_from("II", self.metadata, 4)
        return seconds * 10**9 + nanoseconds


class Libca:
    """Names are taken after `prefix`."""

    def __init__(self, ports, prefix=""):
        self.prefix = prefix
        self._channels, self._callbacks = {}, []
        # A context belongs to the thread that made it.
        self._thread = ThreadPoolExecutor(1)
        with mock.patch.dict(os.environ, loopback_environment(ports)):
            self._call(lib.ca_context_create, 1)
            self._create("nlbpm:tests:nobody")  # libca reads its address list when it first searches.

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._call(lib.ca_context_destroy)
        self._thread.shutdown()

    def _call(self, function, *arguments):
        return self._thread.submit(function, *arguments).result()

    def _create(self, name):
        if name not in self._channels:
            self._channels[name] = channel = ctypes.c_void_p()
            self._call(lib.ca_create_channel, name.encode(), None, None, 0, ctypes.byref(channel))
        return self._channels[name]

    def connect(self, *names, timeout=30.0):
        channels = [self._create(self.prefix + name) for name in names]
        for name, channel in zip(names, channels, strict=True):
            wait_for(lambda channel=channel: lib.ca_state(channel) == 2, f"{name} to connect", timeout)
        return channels[0]

    def native(self, name):
        channel = self.connect(name)
        return ctypes.c_short(lib.ca_field_type(channel)).value, lib.ca_element_count(channel)

    def may_write(self, name):
        return bool(lib.ca_write_access(self.connect(name)))

    def _request(self, function, before, deliver, after=()):
        callback = _Callback(lambda event: deliver(Reply.from_event(event)))
        self._callbacks.append(callback)
        outcome = self._call(function, *before, callback, None, *after)
        self._call(lib.ca_flush_io)
        return outcome

    def _ask(self, function, *arguments):
        replies = queue.SimpleQueue()
        outcome = self._request(function, arguments, replies.put)
        return replies.get(timeout=30) if outcome == NORMAL else Reply(outcome, -1, b"", np.zeros(0))

    def _typed(self, name, dbr, count):
        dbr = TIME + self.native(name)[0] if dbr is None else dbr
        return ctypes.c_long(dbr), ctypes.c_ulong(count), self.connect(name)

    def get(self, name, dbr=None, count=0):
        """In the native type's TIME form, unless told otherwise."""
        return self._ask(lib.ca_array_get_callback, *self._typed(name, dbr, count))

    def text(self, name):
        return self.get(name, STRING).value

    def put(self, name, value, dbr=None):
        """Waits for the put to complete, and returns its ECA status."""
        dbr = (STRING if isinstance(value, str) else DOUBLE) if dbr is None else dbr
        data = np.atleast_1d(np.array(value, ELEMENTS[dbr]))
        return self._ask(
            lib.ca_array_put_callback, *self._typed(name, dbr, len(data)), data.tobytes()
        ).outcome

    def monitor(self, name, dbr=None, count=0, mask=VALUE | ALARM, wait=True):
        """A list that grows with each update."""
        updates = []
        arguments = (*self._typed(name, dbr, count), ctypes.c_long(mask))
        assert self._request(lib.ca_create_subscription, arguments, updates.append, [None]) == NORMAL
        if wait:
            wait_for(lambda: updates, f"the first update of {name}")
        return updates

    def wait_until(self, name, condition, timeout=30.0):
        """The first reading that meets the condition."""
        return wait_for(
            lambda: (reply := self.get(name)).outcome == NORMAL and condition(reply) and reply,
            lambda: f"{name}, which is {self.get(name)}",
            timeout,
        )

    def wait_for_text(self, name, *texts, timeout=30.0):
        wait_for(
            lambda: self.text(name) in texts, lambda: f"{name} to be {texts}, not {self.text(name)}", timeout
        )
