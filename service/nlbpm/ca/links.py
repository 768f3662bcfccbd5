"""How the client stands with one PV."""

from dataclasses import dataclass

from nlbpm.ca.environment import Address
from nlbpm.ca.protocol import Kind

RAISE_ARRAY_BYTES = "raise EPICS_CA_MAX_ARRAY_BYTES in that IOC's environment"


@dataclass(frozen=True)
class Link:
    """It is connected when there is no problem, which is from its first update on."""

    problem: str | None = "not found"
    server: Address | None = None
    kind: Kind | None = None
    count: int = 0
    readable: bool = True  # False while the server's access security keeps the value from us
    refusal: str | None = None  # the server's own words, when it will not send updates
    padded: bool = False  # the server is older than CA 4.13, so it fills each update to `count` with zeros
    also_served_by: tuple[Address, ...] = ()  # other servers that answer for the same name

    @property
    def connected(self) -> bool:
        return self.problem is None
