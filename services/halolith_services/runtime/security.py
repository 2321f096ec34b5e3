"""Who may call a server, and how it proves itself to the servers that it calls."""

from __future__ import annotations

import hmac
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from halolith.contract.channel import is_local
from halolith.contract.credentials import Credentials, pem, require_authorities, require_key_pair
from halolith.errors import AuthError, require


@dataclass(frozen=True, kw_only=True)
class Security:
    cert_file: Path | None = None
    key_file: Path | None = None
    ca_file: Path | None = None
    """The authorities that other servers, and with `mutual` callers too, must have a certificate from."""
    mutual: bool = False
    tokens: tuple[str, ...] = field(default=(), repr=False)
    """Any one lets a caller in. The first is sent to other servers."""
    insecure: bool = False

    def __post_init__(self) -> None:
        require_key_pair(self.cert_file, self.key_file)
        require_authorities(self.ca_file)
        require(
            not self.mutual or (self.cert_file and self.ca_file),
            "tls",
            "mutual TLS needs --tls-cert, --tls-key and --tls-ca",
        )

    def require_fit_for(self, listen: str) -> None:
        require(
            is_local(listen) or self.insecure or (self.cert_file and (self.mutual or self.tokens)),
            "listen",
            f"other machines can reach {listen}: give --tls-cert and --tls-key with --token-file or --mutual-tls, "
            "or give --insecure",
        )

    def server_credentials(self) -> grpc.ServerCredentials | None:
        key, certificate = pem(self.key_file), pem(self.cert_file)
        if not key or not certificate:
            return None
        return grpc.ssl_server_credentials(
            [(key, certificate)], pem(self.ca_file if self.mutual else None), self.mutual
        )

    def credentials_for(self, host: str | None) -> Credentials:
        """For calling the server that was found under the name `host`."""
        return Credentials(
            token=self.tokens[0] if self.tokens else None,
            ca_file=self.ca_file,
            cert_file=self.cert_file,
            key_file=self.key_file,
            server_name=host if self.cert_file or self.ca_file else None,
            insecure=self.insecure,
        )

    def admit(self, authorization: str) -> None:
        scheme, _, token = authorization.partition(" ")
        known = any(hmac.compare_digest(token.encode(), one.encode()) for one in self.tokens)
        if self.tokens and not (known and scheme.lower() == "bearer"):
            cause = "the token is wrong" if token else "this server wants a bearer token"
            raise AuthError(f"{cause}: give the server's own, with --token-file or HALOLITH_TOKEN")
