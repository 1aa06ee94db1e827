"""A snapshot of the server, which reads are answered from and which outlives an outage for a while."""

from __future__ import annotations

import hashlib
import random
from datetime import datetime
from typing import NamedTuple

import msgspec

from sidecar import host
from sidecar.config.model import KvSourceConfig
from sidecar.errors import FactorUnavailable, HushfsError, NotFound, SourceDown
from sidecar.paths import parents, path_problem
from sidecar.sources.base import GRACE, Listing
from sidecar.sources.kv.engine import Engine, Secret
from sidecar.sources.kv.mapping import BESIDE_DIRECTORY, Field, FieldMap, escape_path
from sidecar.sources.kv.scan import Scan, longest_scan, scan
from sidecar.vault.credentials import Warn
from sidecar.vault.layout import MAX_VALUE_BYTES
from sidecar.vault.store import Item

_FIRST_RETRY = 1.0
_LONGEST_RETRY = 30.0
_SHORTEST_PAUSE = 0.1
_MAX_NOTES = 20


class _File(NamedTuple):
    path: str
    version: bytes
    modified: int
    #: None for a value that cannot be served.
    value: bytes | None
    size: int


class _Held(NamedTuple):
    files: list[_File]
    notes: list[str]
    good_until: float


class KvSource:
    def __init__(
        self, config: KvSourceConfig, login_secret: bytes | None, warn: Warn, *, strict: bool
    ) -> None:
        self._config = config
        self._warn = warn
        self._warned: set[str] = set()
        self._engine = Engine(config, login_secret, self._warn_once, strict=strict)
        self._fields = FieldMap(config)
        self._held: dict[str, _Held] = {}
        self._failures_in_a_row = 0
        #: Each value, and until when it can be read. Replaced as a whole, so `read` needs no lock.
        self._values: dict[tuple[str, bytes], tuple[bytes | None, float]] = {}
        self._current: set[tuple[str, bytes]] = set()

    def refresh(self) -> Listing:
        started = host.boot_time()
        found = scan(self._engine, self._config)
        now = host.boot_time()
        pause = self._pause(found, now - started, now)
        self._hold(found, started, now + pause, now)
        items, notes = self._publish(now)
        if not found.secrets and not found.failures and self._config.root:
            notes.append(f"the folder {self._config.root!r} is empty; a single secret belongs in paths")
        return Listing(
            items,
            unsure=self._unsure(found),
            problem=_problem(found),
            notes=notes[:_MAX_NOTES],
            method=self._config.auth,
            refresh_in=pause,
        )

    def read(self, path: str, version: bytes) -> bytes:
        value, until = self._values.get((path, version), (None, None))
        if until is None or (host.boot_time() > until and (path, version) not in self._current):
            raise NotFound(f"that version of {path!r} is gone")
        if value is None or host.boot_time() > until:
            raise SourceDown(f"there is no good value of {path!r}", "see `hushfs status`")
        return value

    def use_login_secret(self, login_secret: bytes) -> None:
        """The snapshot stays, so a wrong new credential is an outage like any other."""
        self._engine.login.login_secret = login_secret

    def close(self) -> None:
        self._engine.login.log_out()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._warn(message)

    def _pause(self, found: Scan, took: float, now: float) -> float:
        interval = self._config.refresh
        if found.fatal or (found.failures and not found.secrets):
            # Waiting for a file costs the server nothing, so that needs no back-off.
            waiting = isinstance(found.fatal, FactorUnavailable)
            self._failures_in_a_row = 1 if waiting else min(self._failures_in_a_row + 1, 16)
            pause = min(min(interval, _FIRST_RETRY) * 2 ** (self._failures_in_a_row - 1), _LONGEST_RETRY)
            pause *= random.uniform(0.75, 1)  # so that many pods do not return at the same moment
        else:
            self._failures_in_a_row = 0
            pause = max(interval - took, interval / 2)
            if found.failures and any(map(found.missed, self._held)):
                pause = min(pause, _LONGEST_RETRY)
        until_renewal = self._engine.login.due - now
        if until_renewal > -took:  # an older date means that renewing fails, and the back-off applies
            pause = min(pause, until_renewal)
        return max(pause, _SHORTEST_PAUSE)

    def _hold(self, found: Scan, started: float, next_refresh: float, now: float) -> None:
        """`max_stale` counts from the first refresh that misses a secret, so a healthy one never lapses."""
        config = self._config
        held = {}
        for path, old in self._held.items():
            if found.missed(path):
                until = min(old.good_until, started + config.max_stale)
                files = old.files if now <= until else [file._replace(value=None) for file in old.files]
                held[path] = _Held(files, old.notes, until)
        # The bound matters only if no refresh reports back, as after a laptop's sleep.
        until = next_refresh + longest_scan(config) + config.max_stale + GRACE
        for path, secret in found.secrets.items():
            held[path] = _Held(*self._files_of(path, secret), until)
        self._held = held

    def _files_of(self, secret_path: str, secret: Secret) -> tuple[list[_File], list[str]]:
        files, notes = [], []
        for name, stored in secret.fields.items():
            field = Field(secret_path, name)
            if (path := self._fields.path_of(field)) is None:
                continue
            value = self._fields.decode(field, stored)
            if value is None:
                notes.append(f"{path!r} is not base64, so it cannot be read")
            elif len(value) > MAX_VALUE_BYTES:
                notes.append(f"{path!r} is larger than 16 MiB, so it cannot be read")
                value = None
            identity = (*field, secret.version, secret.created_time, self._fields.is_base64(field))
            version = hashlib.blake2b(msgspec.json.encode(identity), digest_size=16).digest()
            files.append(_File(path, version, _unix_time(secret.created_time), value, len(value or b"")))
        return files, notes

    def _publish(self, now: float) -> tuple[list[Item], list[str]]:
        directories = {up for held in self._held.values() for file in held.files for up in parents(file.path)}
        items, notes, values = [], [], {}
        for held in self._held.values():
            notes += held.notes
            for file in held.files:
                path = file.path + BESIDE_DIRECTORY if file.path in directories else file.path
                if problem := path_problem(self._config.prefix + path):
                    notes.append(f"{path[:80]!r} is left out: {problem}")
                    continue
                until = 0 if file.value is None else held.good_until
                items.append(
                    Item(path, file.size, file.version, file.modified, file.modified, good_until=until)
                )
                values[path, file.version] = (file.value, until)
        replaced = {
            key: (value, min(until, now + GRACE))
            for key, (value, until) in self._values.items()
            if key not in values and until > now
        }
        self._values, self._current = replaced | values, set(values)
        return sorted(items, key=lambda item: item.path), notes

    def _unsure(self, found: Scan) -> list[str]:
        paths = set()
        for failed in found.failures:
            path = escape_path(failed.removesuffix("/"))
            paths.add(path)
            if path and self._config.field is not None and not failed.endswith("/"):
                paths.add(path + BESIDE_DIRECTORY)
        return sorted(path for path in paths if not path or path_problem(path) is None)


def _problem(found: Scan) -> dict[str, str] | None:
    if not found.failures:
        return None
    if found.fatal:
        return found.fatal.as_dict()
    error: HushfsError = found.failures[min(found.failures)]
    others = len(found.failures) - 1
    return error.as_dict() | ({"message": f"{error.message}, and {others} more failed"} if others else {})


def _unix_time(stamp: str) -> int:
    try:
        return max(0, int(datetime.fromisoformat(stamp).timestamp()))
    except ValueError:
        return 0
