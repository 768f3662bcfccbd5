"""The ring file's `writers`."""

import ipaddress
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from nlbpm.files.model import FileModel


def _network(text: str) -> str:
    try:
        return str(ipaddress.IPv4Network(text, strict=False))
    except ValueError:
        raise ValueError(
            f"{text!r} is not an IPv4 address or a network such as 10.0.1.0/24. "
            "Host names are not taken, since a client can claim any"
        ) from None


class Writer(FileModel):
    """Clients that may write: those that match both lists. A list that is left out matches all."""

    addresses: tuple[Annotated[str, AfterValidator(_network)], ...] | None = Field(
        default=None, description="IPv4 addresses or networks."
    )
    users: tuple[str, ...] | None = Field(default=None, description="User names, as the clients state them.")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.addresses is None and self.users is None:
            raise ValueError("give addresses, users or both")
        return self

    def matches(self, address: str, user: str) -> bool:
        return (self.users is None or user in self.users) and (
            self.addresses is None
            or any(ipaddress.IPv4Address(address) in ipaddress.IPv4Network(net) for net in self.addresses)
        )
