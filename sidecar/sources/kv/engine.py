"""The KV version 2 API. "Not there" is only ever concluded from the engine's own word."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import msgspec

from sidecar import host
from sidecar.config.model import KvSourceConfig
from sidecar.errors import HushfsError, NotPermitted, SourceDown, Unsupported
from sidecar.paths import join
from sidecar.sources.kv.login import Login
from sidecar.sources.kv.transport import Reply, Transport
from sidecar.vault.credentials import Warn

#: A path that a fresh token was refused is no reason to log in again for this many seconds.
_REFUSAL_MEMORY = 300


class Secret(NamedTuple):
    #: Each field's JSON as the server sent it. Empty for a secret that is missing or deleted.
    fields: dict[str, msgspec.Raw]
    #: 0 for a secret that never existed, which is what check-and-set expects.
    version: int = 0
    created_time: str = ""


class _Version(msgspec.Struct):
    version: int
    created_time: str = ""


class _Stored(msgspec.Struct):
    metadata: _Version
    data: dict[str, msgspec.Raw] | None = None


class _ReadReply(msgspec.Struct):
    data: _Stored


class _Keys(msgspec.Struct):
    keys: list[str]


class _ListReply(msgspec.Struct):
    data: _Keys


class _Mount(msgspec.Struct):
    type: str
    path: str
    options: dict[str, Any] | None = None


class _MountReply(msgspec.Struct):
    data: _Mount


class Engine:
    """Paths are below the source's root. Between two calls of `connect`, threads may share it."""

    def __init__(
        self, config: KvSourceConfig, login_secret: bytes | None, warn: Warn, *, strict: bool
    ) -> None:
        self._config = config
        self._transport = Transport(config)
        self.login = Login(config, self._transport, login_secret, warn, strict=strict)
        self._login_lock = threading.Lock()
        self._may_log_in = True
        self._login_failure: HushfsError | None = None
        self._refused: dict[tuple[str, str], float] = {}

    def connect(self) -> None:
        """Start a round of calls: have a live token, and know that the mount is what it should be."""
        now = host.boot_time()
        self._refused = {call: at for call, at in self._refused.items() if now - at < _REFUSAL_MEMORY}
        self._may_log_in, self._login_failure = True, None
        self.login.ensure()
        self._check_mount()

    def _check_mount(self) -> None:
        # Version 1 answers "not found" to every call of version 2, which would look like an empty mount.
        name = self._config.mount
        reply = self._call("GET", f"sys/internal/ui/mounts/{name}")
        if reply.status in (403, 404):  # then the calls that follow say more
            return
        mount = self._checked(reply, f"inspect the mount {name!r}").parse(_MountReply).data
        found = mount.path.rstrip("/")
        if mount.type not in ("kv", "generic"):
            raise Unsupported(f"the mount {found!r} is a {mount.type} engine, not KV", "check mount")
        if str((mount.options or {}).get("version")) != "2":
            raise Unsupported(
                f"the mount {found!r} is KV version 1, and hushfs needs version 2",
                f"`vault kv enable-versioning {found}` upgrades it, and changes its API for every client",
            )
        if name.startswith(found + "/"):
            folder = name.removeprefix(found + "/").removeprefix("data/")
            raise Unsupported(
                f"{name!r} is a folder, not a mount", f'set mount = "{found}", root = "{folder}"'
            )

    def list(self, folder: str) -> list[str]:
        """The names in a folder. Those of folders end in a slash."""
        path = self._path("metadata", folder)
        reply = self._call("LIST", path)
        return [] if _is_absent(reply) else self._checked(reply, f"list {path}").parse(_ListReply).data.keys

    def read(self, secret: str) -> Secret:
        path = self._path("data", secret)
        reply = self._call("GET", path)
        if _is_absent(reply):
            return Secret({})
        # A deleted or destroyed version is a 404 that still has its metadata.
        if not (reply.status == 404 and reply.says('"metadata"')):
            self._checked(reply, f"read {path}")
        stored = reply.parse(_ReadReply).data
        return Secret(stored.data or {}, stored.metadata.version, stored.metadata.created_time)

    def write(self, secret: str, fields: dict[str, Any], over_version: int) -> bool:
        """False if the secret is no longer at that version."""
        path = self._path("data", secret)
        reply = self._call("POST", path, {"options": {"cas": over_version}, "data": fields})
        if reply.status == 400 and reply.says("check-and-set"):
            return False
        self._checked(reply, f"write {path}")
        return True

    def delete(self, secret: str, version: int) -> None:
        """A soft delete, which `vault kv undelete` reverses."""
        path = self._path("delete", secret)
        self._checked(self._call("POST", path, {"versions": [version]}), f"update {path}")

    def _path(self, section: str, path: str) -> str:
        return f"{self._config.mount}/{section}/{join(self._config.root, path)}"

    def _call(self, method: str, path: str, body: object = None) -> Reply:
        token = self.login.token
        reply = self._transport.call(method, path, token, body)
        if reply.status == 403 and (method, path) not in self._refused:
            self._log_in_again()
            reply = self._transport.call(method, path, self.login.token, body)
            if reply.status == 403:
                self._refused[method, path] = host.boot_time()
        if reply.status != 403:
            self._refused.pop((method, path), None)
        return reply

    def _log_in_again(self) -> None:
        """Once in a round, however many calls are refused."""
        with self._login_lock:
            if self._may_log_in:
                self._may_log_in = False
                try:
                    self.login.log_in()
                except HushfsError as error:
                    self._login_failure = error
            if self._login_failure:
                raise self._login_failure

    def _checked(self, reply: Reply, action: str) -> Reply:
        config = self._config
        if reply.ok:
            return reply
        if reply.status == 403:
            hint = "the token may have expired; `hushfs doctor` prints the policy that is needed"
            if action.startswith("list"):
                hint += ", and `paths` works without list permission"
            raise NotPermitted(f"{config.addr} forbids this token to {action}", hint)
        if reply.says("no handler for route"):
            raise SourceDown(f"{config.addr} has no mount {config.mount!r}", "check mount and namespace")
        raise SourceDown(f"{config.addr} failed to {action} ({reply.summary})", "see the server's log")


def _is_absent(reply: Reply) -> bool:
    """A proxy's 404, or the one for a mount that is gone, says nothing about a secret."""
    return reply.status == 404 and b"".join(reply.body.split()) == b'{"errors":[]}'
