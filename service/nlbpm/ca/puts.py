"""Who may write, what a write does, and the log line that every write leaves."""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.ca.channels import Channel, find_channel
from nlbpm.ca.encoding import LAST_VALUE_TYPE, split_type, value_offset
from nlbpm.ca.protocol import NO_WRITE_ACCESS, NORMAL, PUT_FAILED, Command, Header, Kind
from nlbpm.ca.put_values import decode_array_put, decode_put
from nlbpm.ca.store import PvSpec, Store

_SHOWN_ELEMENTS = 3
log = logging.getLogger(__name__)


@dataclass
class Peer:
    """Only the address is known; the user and host names are what the client says of itself."""

    address: str
    port: int
    user: str = ""
    host: str = ""

    def __str__(self) -> str:
        return f"user={self.user!a} host={self.host!a} address={self.address}:{self.port}"


class PutRefusedError(Exception):
    """Raised by the owner of a PV that will not take a value. Nothing has changed."""


@dataclass(frozen=True)
class Writes:
    """`apply` gets a writable PV's name and a value within its limits, and posts the value if it takes it.

    The value of a scalar is a finite float. That of a waveform is a 1-D float array, which may hold NaN and is as
    long as the client made it: `apply` checks the length.
    """

    apply: Callable[[str, Any], Awaitable[None]] | None = None
    may_write: Callable[[Peer], bool] = lambda _: True
    pause: float = 0.005  # after each put; it bounds what one client can write to the log and the disk

    def allowed(self, channel: Channel, peer: Peer) -> bool:
        return self.apply is not None and channel.spec.writable and self.may_write(peer)

    async def put(self, store: Store, channel: Channel, peer: Peer, request: Header, payload: bytes) -> int:
        """Carry out a client's put and return the status for its reply."""
        target = channel
        if channel.processes:
            target = find_channel(store, store.specs[channel.pv].name) or channel
        spec = target.spec
        old = "-" if spec.kind == Kind.STRING else _show(spec, target.read())
        new, outcome, refusal = "-", PUT_FAILED, None
        try:
            value = _value_to_process(target) if channel.processes else _value_put(spec, request, payload)
            new = _show(spec, value)
        except ValueError as error:
            refusal = str(error)
        if self.apply is None or not self.allowed(channel, peer):
            outcome, refusal = NO_WRITE_ACCESS, "no write access"
        if self.apply is not None and refusal is None:
            try:
                await self.apply(spec.name, value)
            except PutRefusedError as error:
                refusal = str(error)
        if refusal is None:
            log.info("put %s old=%s new=%s %s", spec.name, old, new, peer)
            return NORMAL
        log.warning("put %s old=%s new=%s %s refused=%a", spec.name, old, new, peer, refusal)
        return outcome


def _value_put(spec: PvSpec, request: Header, payload: bytes) -> float | Floats:
    data_type = request.data_type
    if (
        request.command == Command.WRITE and data_type <= LAST_VALUE_TYPE
    ):  # Base passes over alarm, time and limits.
        form, data_type = split_type(data_type)
        payload = payload[value_offset(form, data_type) :]
    decode = decode_put if spec.length is None else decode_array_put
    return decode(spec, data_type, request.data_count, payload)


def _value_to_process(record: Channel) -> float | Floats:
    """A put to PROC carries out a command, and puts any other control's value again."""
    if record.spec.is_command:
        return 1.0
    values = record.read().astype(float)
    if record.spec.length is not None:
        return values
    if np.isnan(values[0]):
        raise ValueError("it has no value yet")
    return float(values[0])


def _show(spec: PvSpec, values: ArrayLike) -> str:
    numbers = np.ravel(values)
    if spec.length is not None:
        shown = [f"{number:.6g}" for number in numbers[:_SHOWN_ELEMENTS]]
        if len(numbers) > _SHOWN_ELEMENTS:
            shown.append(f"...({len(numbers)})")
        return f"[{','.join(shown)}]"
    value = float(numbers[0])
    return spec.states[int(value)] if 0 <= value < len(spec.states) else f"{value:.10g}"
