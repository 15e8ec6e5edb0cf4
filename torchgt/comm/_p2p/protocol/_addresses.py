"""Addresses of the form "host:port"."""

import ipaddress
import re
import socket
from typing import Any

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]{1,253})):([0-9]{1,5})", re.ASCII)


def split(address: Any, name: str = "an address", least_port: int = 1) -> tuple[str, int]:
    examples = "such as 'lab-a.example:7000', '10.0.0.5:7000' or '[2001:db8::5]:7000'"
    if not isinstance(address, str):
        raise TypeError(f"{name} must be a string, {examples}; got {address!r}")
    match = _ADDRESS.fullmatch(address)
    if not match or not least_port <= int(match[3]) < 2**16 or (match[1] and not numeric(match[1])):
        raise ValueError(f"{name} must be a host and a port, {examples}; got {address!r}")
    return match[1] or match[2], int(match[3])


def join(host: str, port: int) -> str:
    host = str(numeric(host) or host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_valid(address: str) -> bool:
    try:
        split(address)
    except ValueError:
        return False
    return True


def numeric(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """None for a name. An IPv4 address that an IPv6 socket has seen comes back as IPv4."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def resolve(host: str) -> list[str]:
    """The host's numeric addresses, IPv4 first. For a name this asks DNS, and so may block."""
    if address := numeric(host):
        return [str(address)]
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return sorted(dict.fromkeys(str(each[4][0]) for each in found), key=lambda each: ":" in each)


def to_listen_on(host: str) -> list[str]:
    """Debian gives a machine's own name a loopback address, where others know it by another."""
    found = resolve(host)
    is_own_name = host.partition(".")[0].lower() == socket.gethostname().partition(".")[0].lower()
    if is_own_name and not (numeric(host) or is_loopback(host)) and any(map(is_loopback, found)):
        return ["0.0.0.0", *(each for each in found if ":" in each)]
    return found or [host]


def is_loopback(host: str) -> bool:
    """As far as can be told without DNS."""
    return address.is_loopback if (address := numeric(host)) else host.lower() == "localhost"


def is_wildcard(host: str) -> bool:
    return bool((address := numeric(host)) and address.is_unspecified)
