"""The `EPICS_CA_*` and `EPICS_CAS_*` variables, read as EPICS base reads them.

caproto's own reading ignores `EPICS_CAS_SERVER_PORT`, and broadcasts when told not to if the list is empty.
"""

import ipaddress
import logging
import math
import os
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import psutil

from nlbpm.errors import InputError, TemporaryError

Address = tuple[str, int]
ANY_INTERFACE = "0.0.0.0"
log = logging.getLogger(__name__)


class _Variables:
    def __init__(self, environment: Mapping[str, str] | None) -> None:
        self._values = os.environ if environment is None else environment

    def first(self, *names: str) -> tuple[str, str]:
        """The name and text of the first variable that is set."""
        for name in names:
            if text := self._values.get(name, "").strip():
                return name, text
        return names[0], ""

    def port(self, default: int, *names: str) -> int:
        name, text = self.first(*names)
        return _port(name, text) if text else default

    def seconds(self, default: float, *names: str) -> float:
        name, text = self.first(*names)
        try:
            value = float(text or default)
        except ValueError:
            value = math.nan
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number of seconds, not {text!r}")
        return value

    def multicast_hops(self) -> int:
        name, text = self.first("EPICS_CA_MCAST_TTL")
        if text and not (text.isascii() and text.isdigit() and int(text) < 256):
            raise InputError(f"{name} must be a whole number from 0 to 255, not {text!r}")
        return int(text or 1)

    def enabled(self, *names: str) -> bool:
        return self.first(*names)[1].upper() != "NO"

    def addresses(self, default_port: int, *names: str) -> list[Address]:
        name, text = self.first(*names)
        found = []
        for word in text.split():
            host, _, port = word.partition(":")
            number = _port(name, port) if port else default_port
            try:
                found.append((socket.gethostbyname(host), number))
            except (OSError, UnicodeError):
                log.warning("%s: cannot resolve %r, so it is left out", name, host)
        return found


def _port(name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 65536):
        raise InputError(f"{name}: {text!r} is not a port number from 1 to 65535")
    return int(text)


def is_loopback(host: str) -> bool:
    return host.startswith("127.")


def own_addresses() -> list[str]:
    entries = chain.from_iterable(psutil.net_if_addrs().values())
    return [entry.address for entry in entries if entry.family == socket.AF_INET]


def broadcast_addresses(interface: str = ANY_INTERFACE) -> list[str]:
    """The broadcast address of the interface with this address, or of all that are up."""
    down = {name for name, state in psutil.net_if_stats().items() if "up" not in state.flags.split(",")}
    return [
        entry.broadcast
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and entry.broadcast
        if entry.address == interface or (interface == ANY_INTERFACE and name not in down)
    ]


@dataclass(frozen=True)
class ClientSettings:
    search: tuple[Address, ...]
    name_servers: tuple[Address, ...] = ()
    # Base waits 30 s before it doubts a quiet server; an input should be back sooner than that.
    quiet_time: float = 2.0
    multicast_hops: int = 1

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] | None = None) -> "ClientSettings":
        variables = _Variables(environment)
        port = variables.port(5064, "EPICS_CA_SERVER_PORT")
        search = variables.addresses(port, "EPICS_CA_ADDR_LIST")
        if variables.enabled("EPICS_CA_AUTO_ADDR_LIST"):
            search += [(host, port) for host in broadcast_addresses() or ["127.0.0.1"]]
        name_servers = variables.addresses(port, "EPICS_CA_NAME_SERVERS")
        if not search and not name_servers:
            log.warning("EPICS_CA_AUTO_ADDR_LIST is NO and EPICS_CA_ADDR_LIST is empty: no PV can be found")
        quiet_time = variables.seconds(cls.quiet_time, "EPICS_CA_CONN_TMO")
        return cls(tuple(dict.fromkeys(search)), tuple(name_servers), quiet_time, variables.multicast_hops())


@dataclass(frozen=True)
class ServerSettings:
    port: int
    interfaces: tuple[str, ...]
    beacons: tuple[Address, ...] = ()
    beacon_period: float = 15.0
    ignored: frozenset[str] = frozenset()
    groups: tuple[str, ...] = ()  # multicast addresses at which searches are heard too
    multicast_hops: int = 1

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] | None = None) -> "ServerSettings":
        variables = _Variables(environment)
        port = variables.port(5064, "EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT")
        listed = dict.fromkeys(host for host, _ in variables.addresses(port, "EPICS_CAS_INTF_ADDR_LIST"))
        if not listed and variables.first("EPICS_CAS_INTF_ADDR_LIST")[1]:
            raise TemporaryError("EPICS_CAS_INTF_ADDR_LIST names no address that can be resolved")
        groups = [host for host in listed if ipaddress.ip_address(host).is_multicast]
        interfaces = [host for host in listed if host not in groups] or [ANY_INTERFACE]
        return cls(
            port,
            tuple(interfaces),
            _beacon_addresses(variables, interfaces),
            variables.seconds(cls.beacon_period, "EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD"),
            frozenset(host for host, _ in variables.addresses(port, "EPICS_CAS_IGNORE_ADDR_LIST")),
            tuple(groups),
            variables.multicast_hops(),
        )


def _beacon_addresses(variables: _Variables, interfaces: list[str]) -> tuple[Address, ...]:
    port = variables.port(5065, "EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT")
    beacons = variables.addresses(port, "EPICS_CAS_BEACON_ADDR_LIST")
    if not variables.first("EPICS_CAS_BEACON_ADDR_LIST")[1]:
        # A port in this list is where a server takes searches, and a beacon is garbage to it.
        beacons = [(host, port) for host, _ in variables.addresses(port, "EPICS_CA_ADDR_LIST")]
    if variables.enabled("EPICS_CAS_AUTO_BEACON_ADDR_LIST"):
        for own in interfaces:
            hosts = ["127.0.0.1"] if is_loopback(own) else broadcast_addresses(own)
            beacons += [(host, port) for host in hosts]
    return tuple(dict.fromkeys(beacons))
