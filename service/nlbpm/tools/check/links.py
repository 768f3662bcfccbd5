"""Which PVs connect, to what, and why the others do not."""

from collections import Counter
from collections.abc import Sequence

from nlbpm.ca.environment import Address
from nlbpm.ca.links import RAISE_ARRAY_BYTES
from nlbpm.ca.protocol import Severity
from nlbpm.files.terminal import aligned, counted, some
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.listening import Heard

_NO_READ_ACCESS = "no read access; have the server's access security file let this host and user read it"
_HEADER_BYTES = 64
_ELEMENT_BYTES = {"CHAR": 1, "SHORT": 2, "DOUBLE": 8}


def connections(inputs: Sequence[Heard]) -> str:
    connected = [each for each in inputs if each.link.connected]
    text = f"{len(connected):,} of {len(inputs):,} connected"
    if not connected:
        return text
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(map(_kind, connected)).most_common())
    return f"{text}, on {counted(len({each.link.server for each in connected}), 'server')}: {kinds}"


def each_input(inputs: Sequence[Heard]) -> list[str]:
    rows = [("PV", "server", "type", "updates a second", "problem")]
    for each in inputs:
        rate = f"{len(each.news) / each.span:.3g}" if each.span > 0 else ""
        rows.append((each.name, ", ".join(_servers(each)), _kind(each), rate, each.link.problem or ""))
    return aligned(rows, "  ")


def link_findings(inputs: Sequence[Heard], may_be_unprocessed: bool = False) -> list[Finding]:
    """A record that has never been processed is INVALID, which is no fault if it waits for a trigger."""
    troubles: dict[str, list[str]] = {}
    for each in inputs:
        if trouble := _trouble(each, may_be_unprocessed):
            troubles.setdefault(trouble, []).append(each.name)
        if each.link.also_served_by:
            servers = _servers(each)
            trouble = (
                f"{len(servers)} servers answer, at {' and '.join(servers)}, and the IOC would take whichever "
                "is first; stop the one that is not meant, such as a simulator"
            )
            troubles.setdefault(trouble, []).append(each.name)
    return [Finding("problem", f"{some(names)}: {trouble}") for trouble, names in troubles.items()]


def place(address: Address) -> str:
    return "{}:{}".format(*address)


def _servers(heard: Heard) -> list[str]:
    link = heard.link
    return [place(address) for address in sorted(filter(None, (link.server, *link.also_served_by)))]


def _kind(heard: Heard) -> str:
    link = heard.link
    return "" if link.kind is None else link.kind.name + (f"[{link.count}]" if link.count > 1 else "")


def _trouble(heard: Heard, may_be_unprocessed: bool) -> str | None:
    link = heard.link
    if not link.readable:
        return _NO_READ_ACCESS
    if link.refusal and link.kind and link.refusal.endswith(RAISE_ARRAY_BYTES):
        needed = link.count * _ELEMENT_BYTES.get(link.kind.name, 4) + _HEADER_BYTES
        return f"{link.problem} to {needed:,} or more"
    if heard.drops and not link.refusal:
        return "the connection was lost"
    if link.problem:
        return link.problem
    if not len(heard.updates):
        return "connected, but no value came"
    if heard.updates["severity"][-1] != Severity.INVALID:
        return None
    if heard.never_processed:
        return None if may_be_unprocessed else "INVALID upstream, as its record has never been processed"
    return "INVALID upstream"
