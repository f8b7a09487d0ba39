"""HOST:PORT addresses."""

import ipaddress
import re
from typing import NamedTuple

from paracal_common.errors import InputError

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]{1,253})):(\d{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def is_loopback(self) -> bool:
        """Judged from the text alone: what another name resolves to may change."""
        if self.is_numeric:
            return ipaddress.ip_address(self.host).is_loopback
        return self.host.lower() == "localhost"


def parse_address(text: str, flag: str) -> Address:
    match = _ADDRESS.fullmatch(text.strip())
    if match is None or int(match[3]) > 65535:
        raise InputError(
            f"{flag}: {text!r} is not HOST:PORT, such as 127.0.0.1:7400 or [::1]:7400."
        )
    return Address(match[1] or match[2], int(match[3]))
