"""Which secrets an export holds, and under which names."""

from __future__ import annotations

from sidecar import paths
from sidecar.errors import InvalidInput, NotFound
from sidecar.formats.found import quoted
from sidecar.paths import Glob
from sidecar.vault.store import Item


def matching(items: list[Item], globs: list[Glob]) -> list[Item]:
    """All, if there is no glob. One that matches nothing is a slip that would leave a service short."""
    chosen = set()
    for glob in globs:
        own = [
            each.path for each in items if glob.matches(each.path) or paths.is_within(each.path, glob.pattern)
        ]
        if not own:
            raise NotFound(
                f"no secret matches {quoted(glob.pattern)}", "`hushfs ls` shows what the vault holds"
            )
        chosen.update(own)
    return sorted((each for each in items if not globs or each.path in chosen), key=lambda item: item.path)


def moved(path: str, old_prefix: str, new_prefix: str) -> str:
    if not path.startswith(old_prefix):
        raise InvalidInput(
            f"{quoted(path)} is not below {quoted(old_prefix)}",
            "leave it out with --only, or drop --strip-prefix",
        )
    return paths.normalize_path(new_prefix + path.removeprefix(old_prefix))
