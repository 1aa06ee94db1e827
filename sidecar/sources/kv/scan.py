"""One pass over everything that a source serves."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from sidecar import host
from sidecar.config.model import KvSourceConfig
from sidecar.errors import HushfsError, LimitExceeded
from sidecar.paths import MAX_DEPTH
from sidecar.sources.kv.engine import Engine, Secret
from sidecar.sources.kv.transport import ServerDown

_PARALLEL_CALLS = 8
#: No call starts later than this many time-outs into a pass.
_TIMEOUTS_PER_SCAN = 12
#: The longest chain of calls that can start just before that: a call, a login and a retry.
_TIMEOUTS_TO_FINISH = 3
_T = TypeVar("_T")


def longest_scan(config: KvSourceConfig) -> float:
    return config.timeout * (_TIMEOUTS_PER_SCAN + _TIMEOUTS_TO_FINISH)


@dataclass
class Scan:
    secrets: dict[str, Secret] = field(default_factory=dict)
    #: What could not be fetched, and why. A folder is "" or ends in a slash.
    failures: dict[str, HushfsError] = field(default_factory=dict)
    #: Set once further calls are pointless.
    fatal: HushfsError | None = None

    def missed(self, secret: str) -> bool:
        """Whether this pass cannot say if the secret exists."""
        if secret in self.secrets:
            return False
        folders = ("", *(secret[: at + 1] for at, char in enumerate(secret) if char == "/"))
        return any(path in self.failures for path in (secret, *folders))


def scan(engine: Engine, config: KvSourceConfig) -> Scan:
    deadline = host.boot_time() + config.timeout * _TIMEOUTS_PER_SCAN
    found = Scan()
    wanted = config.paths or ("",)
    try:
        engine.connect()
    except HushfsError as error:
        return Scan(failures=dict.fromkeys(wanted, error), fatal=error)

    def attempt(fetch: Callable[[str], _T], path: str) -> _T | None:
        if found.fatal is None and host.boot_time() > deadline:
            found.fatal = LimitExceeded(
                f"reading {config.addr} takes over {_TIMEOUTS_PER_SCAN} times the timeout",
                "narrow the source with root or paths, or raise timeout",
            )
        if found.fatal:
            found.failures[path] = found.fatal
            return None
        try:
            return fetch(path)
        except HushfsError as error:
            found.failures[path] = error
            if isinstance(error, ServerDown):
                found.fatal = error
            return None

    folders = [path for path in wanted if _is_folder(path)]
    secrets = {path for path in wanted if not _is_folder(path)}
    with ThreadPoolExecutor(_PARALLEL_CALLS) as pool:
        while folders:
            listings = zip(folders, pool.map(partial(attempt, engine.list), folders), strict=True)
            paths = [folder + name for folder, names in listings for name in names or () if _is_name(name)]
            secrets.update(path for path in paths if not _is_folder(path))
            folders = [path for path in paths if _is_folder(path) and path.count("/") <= MAX_DEPTH]
        ordered = sorted(secrets)
        fetched = zip(ordered, pool.map(partial(attempt, engine.read), ordered), strict=True)
        found.secrets = {path: secret for path, secret in fetched if secret is not None}
    return found


def _is_folder(path: str) -> bool:
    return not path or path.endswith("/")


def _is_name(listed: str) -> bool:
    """What a listing names must lie inside the folder."""
    name = listed.removesuffix("/")
    return name not in ("", ".", "..") and "/" not in name
