"""Getting a token and keeping it alive."""

from __future__ import annotations

import contextlib
import math
import re
from typing import NamedTuple

import msgspec

from sidecar import host
from sidecar.config.model import KvSourceConfig
from sidecar.errors import FactorUnavailable, HushfsError, InvalidInput, SourceDown, WrongCredential
from sidecar.sources.kv.transport import Reply, Transport
from sidecar.text import decode_text
from sidecar.vault.credentials import Warn, read_credential_file

#: How much of a lease passes before it is renewed. The rest is for retries.
_RENEW_AT = 0.5
#: By default, five wrong secret ids with gaps under 15 minutes lock a role out for all of its clients.
_TRIES_OF_WRONG_ID = 2
_WRONG_ID_PAUSE = 16 * 60


class _Lease(msgspec.Struct):
    client_token: str = ""
    lease_duration: int = 0
    renewable: bool = False


class _LoginReply(msgspec.Struct):
    auth: _Lease


class _TokenFacts(msgspec.Struct):
    ttl: int = 0
    renewable: bool = False


class _LookupReply(msgspec.Struct):
    data: _TokenFacts


class _Rejection(NamedTuple):
    body: dict[str, str | None]
    reply: Reply
    tries: int
    at: float


class Login:
    """Holds the token. Files are read anew whenever they are needed, as other programs replace them."""

    def __init__(
        self,
        config: KvSourceConfig,
        transport: Transport,
        login_secret: bytes | None,
        warn: Warn,
        *,
        strict: bool,
    ) -> None:
        self._config = config
        self._transport = transport
        self.login_secret = login_secret
        self._warn = warn
        self._strict = strict
        self.token: str | None = None
        #: When `ensure` has work to do next.
        self.due = math.inf
        self._expires = math.inf
        self._lease = _Lease()
        self._rejection: _Rejection | None = None

    def ensure(self) -> None:
        """Log in or renew, if either is needed now."""
        try:
            if self.token is None or (self._config.auth == "token" and self._given_token() != self.token):
                self.log_in()
            elif host.boot_time() >= self.due and not self._renew():
                self._replace()
        except (FactorUnavailable, InvalidInput, WrongCredential) as error:
            # A file that is being rewritten, or a secret id that is used up, spoils no token in hand.
            if self.token is None or host.boot_time() >= self._expires:
                raise
            self._warn(f"{error.message}; the source {self._config.name!r} keeps the token that it has")

    def log_in(self) -> None:
        started = host.boot_time()
        self._hold(self._look_up() if self._config.auth == "token" else self._authenticate(), started)

    def log_out(self) -> None:
        """Revoke a token that was issued to us. One that we were given is not ours to end."""
        if self.token and self._config.auth != "token":
            with contextlib.suppress(HushfsError):
                self._transport.call("POST", "auth/token/revoke-self", self.token, limit=1)
        self.token = None

    def _hold(self, lease: _Lease, started: float) -> None:
        seconds = lease.lease_duration or math.inf
        self.token, self._lease = lease.client_token, lease
        self.due, self._expires = started + seconds * _RENEW_AT, started + seconds

    def _renew(self) -> bool:
        """False once the token cannot be extended in full, which is how its maximum TTL shows."""
        if not self._lease.renewable:
            return False
        started = host.boot_time()
        reply = self._transport.call("POST", "auth/token/renew-self", self.token, {})
        if reply.status >= 500:
            raise SourceDown(f"cannot renew the token ({reply.summary})", "see the server's log")
        if not reply.ok:
            return False
        seconds = reply.parse(_LoginReply).auth.lease_duration
        if seconds < self._lease.lease_duration:
            self._expires = started + seconds
            return False
        self._hold(msgspec.structs.replace(self._lease, lease_duration=seconds), started)
        return True

    def _replace(self) -> None:
        if self._config.auth != "token":
            self.log_in()
            return
        self.due = math.inf
        self._warn(f"the token of the source {self._config.name!r} cannot be renewed further; replace it")

    def _look_up(self) -> _Lease:
        token = self._given_token()
        reply = self._transport.call("GET", "auth/token/lookup-self", token)
        if reply.status == 403:  # it may still read: not every token has the default policy
            return _Lease(token)
        if not reply.ok:
            raise SourceDown(f"cannot look up the token ({reply.summary})", "check addr and namespace")
        facts = reply.parse(_LookupReply).data
        return _Lease(token, facts.ttl, facts.renewable)

    def _authenticate(self) -> _Lease:
        config = self._config
        if config.auth == "kubernetes":
            # The kubelet chooses this file's mode, so a warning about it would help nobody.
            body = {"role": config.role, "jwt": self._read(config.jwt_file, "service account token", False)}
        else:
            body = {"role_id": config.role_id or self._read(str(config.role_id_file), "role id file", False)}
            if config.secret_id_secret:
                body["secret_id"] = self._from_vault()
            elif config.secret_id_file:
                body["secret_id"] = self._read(config.secret_id_file, "secret id file")
        path = f"auth/{config.auth_mount or config.auth}/login"
        reply = self._send_login(path, body)
        if not reply.ok:
            kind = WrongCredential if reply.status < 500 else SourceDown
            raise kind(
                f"{config.addr} refused the login at {path} ({reply.summary})",
                "check the role, its credentials and auth_mount",
            )
        lease = reply.parse(_LoginReply).auth
        if not lease.client_token:
            raise WrongCredential(f"the login at {path} gave no token", "hushfs cannot answer an MFA request")
        return lease

    def _send_login(self, path: str, body: dict[str, str | None]) -> Reply:
        """Credentials that the server calls wrong are not sent over and over."""
        last = self._rejection if self._rejection and self._rejection.body == body else None
        if last and last.tries >= _TRIES_OF_WRONG_ID and host.boot_time() < last.at + _WRONG_ID_PAUSE:
            return last.reply
        reply = self._transport.call("POST", path, None, body)
        if reply.says("invalid role or secret ID"):
            self._rejection = _Rejection(body, reply, last.tries + 1 if last else 1, host.boot_time())
        elif reply.ok:
            self._rejection = None
        return reply

    def _given_token(self) -> str:
        config = self._config
        if config.token_secret:
            return self._from_vault()
        if config.token_file:
            return self._read(config.token_file, "token file")
        if config.inline_token:
            from sidecar.config.devboy import read_inline_token

            path, name = config.inline_token
            return _credential(read_inline_token(path, name).encode(), f"the token in {path}")
        raise FactorUnavailable(f"the source {config.name!r} has no token", "set token_file or token_secret")

    def _from_vault(self) -> str:
        what = f"the secret {self._config.login_secret!r}"
        if self.login_secret is None:
            raise FactorUnavailable(f"{what} is not at hand", "unlock the source that holds it")
        return _credential(self.login_secret, what)

    def _read(self, path: str, what: str, private: bool = True) -> str:
        warn = self._warn if private else lambda _: None
        data = read_credential_file(path, what, warn, strict=self._strict and private)
        return _credential(data, f"the {what} {path}")


def _credential(data: bytes, what: str) -> str:
    text = decode_text(data, what).strip()
    if not text:
        raise FactorUnavailable(f"{what} is empty", "write the credential into it")
    if not re.fullmatch("[!-~]+", text):
        raise InvalidInput(f"{what} is not one word of ASCII text", "it must hold the credential alone")
    return text
