"""What proves a caller to a server, and a server to its caller."""

from __future__ import annotations

import re
import ssl
from dataclasses import dataclass, field

from halolith.errors import InputError, require
from halolith.files import StrPath, decode_text, read_bytes


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """Files are PEM. Naming any of them, or sending a token beyond this machine, turns TLS on."""

    token: str | None = field(default=None, repr=False)
    ca_file: StrPath | None = None
    """The authorities to trust. By default, the public ones."""
    cert_file: StrPath | None = None
    """The caller's own certificate, for mutual TLS."""
    key_file: StrPath | None = None
    server_name: str | None = None
    """The name to expect in the server's certificate, where that is not the host in its address."""
    insecure: bool = False
    """Allow the token to travel unencrypted."""

    def __post_init__(self) -> None:
        if self.token is not None:
            require(re.fullmatch("[!-~]+", self.token), "token", "a token is printable ASCII, with no spaces")
        require_key_pair(self.cert_file, self.key_file)
        require_authorities(self.ca_file)


def read_tokens(path: StrPath) -> tuple[str, ...]:
    tokens = tuple(decode_text(read_bytes(path)).split())
    require(tokens and "".join(tokens).isascii(), "token", f"{path} must hold a token of printable ASCII on each line")
    return tokens


def pem(path: StrPath | None) -> bytes | None:
    return read_bytes(path) if path else None


def require_key_pair(cert_file: StrPath | None, key_file: StrPath | None) -> None:
    """gRPC reports a bad file only as a failure to connect, or to listen."""
    require(bool(cert_file) == bool(key_file), "tls", "a certificate and its key go together: give both")
    try:
        if cert_file:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        message = f"{cert_file} and {key_file} must be a PEM certificate and its unencrypted key: {error.strerror}"
        raise InputError(message, "tls") from None


def require_authorities(ca_file: StrPath | None) -> None:
    try:
        if ca_file:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(ca_file)
    except OSError as error:
        raise InputError(f"{ca_file} must hold PEM certificates: {error.strerror}", "tls") from None
