"""Monitors on a list of PVs that find their servers, and find them again after any outage."""

import asyncio
import errno
import socket
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from nlbpm.ca.circuit import Circuit
from nlbpm.ca.environment import Address, ClientSettings
from nlbpm.ca.links import Link
from nlbpm.ca.protocol import Header
from nlbpm.ca.searches import SearchSocket, search_request, server_named
from nlbpm.ca.sinks import Sink

__all__ = ["Client", "Link"]

_FIRST_SEARCH_DELAY = 0.05
_LAST_SEARCH_DELAY = 2.0
_SEARCHES_PER_TURN, _SURVEYS_PER_TURN = 32, 1  # datagrams
# A check is half of the quiet time, so one a second unless EPICS_CA_CONN_TMO is set.
_CHECKS_BEFORE_PROBE, _CHECKS_BEFORE_CLOSE = 2, 5
_CHECKS_BEFORE_RETRY = 10
_CHECKS_PER_SURVEY = 60
_CHECKS_PER_SURVEY_OF_DUPLICATES = 5
_CHECKS_BEFORE_FORGETTING = 3 * _CHECKS_PER_SURVEY_OF_DUPLICATES


class Client:
    """Runs from entering its `with` block, on the running event loop, until leaving it.

    `on_link(index, link)` reports each change but one: when only `also_served_by` changes, the connection is as it
    was, and `on_duplicate(index, link)` is called. The first update after a connection is the value that the server
    held already, which may be of any age. An empty name is never searched for.

    A PV that has been found is still searched for now and then, in a survey. Otherwise a second server that took over
    while the first was down would never be noticed.
    """

    def __init__(
        self,
        names: Sequence[str],
        sink: Sink,
        settings: ClientSettings,
        on_link: Callable[[int, Link], None] = lambda index, link: None,
        on_duplicate: Callable[[int, Link], None] = lambda index, link: None,
    ) -> None:
        self.names = tuple(names)
        self.links = [Link() if name else Link("not in the ring file") for name in names]
        self._sink, self._settings = sink, settings
        self._on_link, self._on_duplicate = on_link, on_duplicate
        self._requests = [search_request(name, index) for index, name in enumerate(names)]
        self._missing = {index for index, name in enumerate(names) if name}
        self._chosen: dict[int, Address] = {}
        self._others: dict[int, dict[Address, int]] = {}  # with the check at which each last answered
        self._retry_at: dict[int, int] = {}
        self._circuits: dict[Address, Circuit] = {}
        self._search_delay = _FIRST_SEARCH_DELAY
        self._checks = 0
        self._is_open = False

    @property
    def duplicated(self) -> list[int]:
        """The indices of the PVs that more than one server answers for."""
        return sorted(self._others)

    def __enter__(self) -> "Client":
        self._loop = asyncio.get_running_loop()
        self._searches = SearchSocket(self._settings, _SEARCHES_PER_TURN, self.found)
        self._surveys = SearchSocket(self._settings, _SURVEYS_PER_TURN, self.found)
        self._is_open = True
        self._search_timer = self._loop.call_later(0, self._search)
        self._check_timer = self._loop.call_later(0, self._check)
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        self._search_timer.cancel()
        self._check_timer.cancel()
        self._searches.close()
        self._surveys.close()
        for circuit in list(self._circuits.values()):
            circuit.close()

    def _search(self) -> None:
        if not self._missing:
            self._search_delay = _FIRST_SEARCH_DELAY
            delay = _LAST_SEARCH_DELAY / 8
        else:
            self._ask(self._searches, self._missing)
            delay = self._search_delay
            self._search_delay = min(2 * delay, _LAST_SEARCH_DELAY)
        self._search_timer = self._loop.call_later(delay, self._search)

    def _ask(self, searches: SearchSocket, indices: Iterable[int]) -> None:
        if searches.busy or not (requests := [self._requests[index] for index in sorted(indices)]):
            return
        searches.send(requests)
        for address in self._settings.name_servers:
            if (circuit := self._circuit(address)) is not None and not circuit.unsent:
                circuit.send(b"".join(requests))

    def found(self, reply: Header, sender: Address) -> None:
        index, server = reply.parameter2, server_named(reply, sender)
        if index in self._missing:
            if (circuit := self._circuit(server)) is not None:
                self._missing.remove(index)
                self._chosen[index] = server
                circuit.open_channel(index)
        elif index in self._chosen and server != self._chosen[index]:
            self._set_others(index, self._others.get(index, {}) | {server: self._checks})

    def _set_others(self, index: int, others: dict[Address, int]) -> None:
        if others:
            self._others[index] = others
        else:
            self._others.pop(index, None)
        addresses = tuple(sorted(others))
        if addresses != self.links[index].also_served_by:
            self.links[index] = replace(self.links[index], also_served_by=addresses)
            self._on_duplicate(index, self.links[index])

    def _circuit(self, address: Address) -> Circuit | None:
        if address not in self._circuits:
            try:
                connection = socket.socket()
            except OSError:  # Out of file descriptors: the next round tries again.
                return None
            connection.setblocking(False)
            if connection.connect_ex(address) not in (0, errno.EINPROGRESS):
                connection.close()
                return None
            if not (circuit := Circuit(connection, address, self, self._sink)).is_open:
                return None
            self._circuits[address] = circuit
        return self._circuits[address]

    def _check(self) -> None:
        """Counting checks, not seconds, keeps a pause of this process from condemning every server."""
        self._checks += 1
        for circuit in list(self._circuits.values()):
            circuit.quiet_checks += 1
            if circuit.quiet_checks >= _CHECKS_BEFORE_CLOSE:
                circuit.close("the server stopped answering")
            elif circuit.quiet_checks == _CHECKS_BEFORE_PROBE:
                circuit.probe()
        for index, check in list(self._retry_at.items()):
            if check <= self._checks:
                del self._retry_at[index]
                self._search_again(index)
        if self._checks % _CHECKS_PER_SURVEY_OF_DUPLICATES == 0:
            self._survey()
        self._check_timer = self._loop.call_later(self._settings.quiet_time / 2, self._check)

    def _survey(self) -> None:
        if self._surveys.busy:
            return
        oldest = self._checks - _CHECKS_BEFORE_FORGETTING
        for index, others in list(self._others.items()):
            self._set_others(index, {server: check for server, check in others.items() if check >= oldest})
        self._ask(self._surveys, self._others if self._checks % _CHECKS_PER_SURVEY else self._chosen)

    def _search_again(self, index: int) -> None:
        self._missing.add(index)
        self._chosen.pop(index, None)
        self._set_others(index, {})

    def set_link(self, index: int, link: Link) -> None:
        link = replace(link, also_served_by=self.links[index].also_served_by)
        if link != self.links[index]:
            self.links[index] = link
            self._on_link(index, link)

    def refused(self, index: int, link: Link) -> None:
        self._retry_at[index] = self._checks + _CHECKS_BEFORE_RETRY
        self.set_link(index, link)

    def lost(self, indices: Iterable[int], reason: str) -> None:
        for index in sorted(indices) if self._is_open else ():
            self._search_again(index)
            self.set_link(index, Link(reason))

    def circuit_closed(self, circuit: Circuit) -> None:
        self._circuits.pop(circuit.address, None)
