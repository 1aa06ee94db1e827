"""ls."""

from __future__ import annotations

import sys
from datetime import UTC, date, datetime

import click
from msgspec.structs import asdict, replace

from sidecar.cli import opening, output
from sidecar.cli.options import VaultOptions, vault_options
from sidecar.config.model import KvSourceConfig, SourceConfig
from sidecar.formats.stores import detect_store
from sidecar.paths import Glob, is_within
from sidecar.sources.routing import route
from sidecar.vault.files import read_vault_file
from sidecar.vault.store import Item


@click.command("ls")
@click.argument("pattern", required=False)
@click.option("-l", "--long", is_flag=True, help="Print the table even when the output is not a terminal.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@vault_options
def ls_command(options: VaultOptions, pattern: str | None, long: bool, as_json: bool) -> None:
    """List the secrets, or those below a directory or matching a glob.

    It needs no key. Given a factor flag, it authenticates the list first.
    """
    glob = Glob(pattern.strip("/")) if pattern and pattern.strip("/") else None
    sources = options.sources
    items = [
        replace(item, path=source.prefix + item.path)
        for source in sources
        if glob is None or _may_hold(source, sources, glob)
        for item in _items_of(options, source)
        if len(sources) == 1 or route(sources, source.prefix + item.path) is source
    ]
    if glob:
        items = [item for item in items if glob.matches(item.path) or is_within(item.path, glob.pattern)]
    items.sort(key=lambda item: item.path)
    if as_json:
        output.print_json([_as_json(item) for item in items])
    elif long or sys.stdout.isatty():
        output.print_table(
            ["PATH", "SIZE", "MODIFIED", "EXPIRES", "DESCRIPTION"], [_as_row(i) for i in items]
        )
    else:
        output.write_bytes("".join(f"{item.path}\n" for item in items).encode())


def _may_hold(source: SourceConfig, sources: tuple[SourceConfig, ...], glob: Glob) -> bool:
    return route(sources, glob.base) is source or is_within(source.prefix, glob.base)


def _items_of(options: VaultOptions, source: SourceConfig) -> list[Item]:
    if isinstance(source, KvSourceConfig):
        from sidecar.cli import remote

        return remote.items(options, source)
    target = options.target(source)
    if not options.factors:
        data = read_vault_file(target.path)
        if (items := detect_store(data).preview(data).unverified_items) is not None:
            return items
    return opening.open_contents(target).items


def _time(seconds: int, form: str) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(form) if seconds else ""


def _as_json(item: Item) -> dict[str, object]:
    times = {
        name: _time(getattr(item, name), "%Y-%m-%dT%H:%M:%SZ") or None for name in ("created", "modified")
    }
    return {"path": item.path, "size": item.size, **times, **asdict(item.meta)}


def _as_row(item: Item) -> list[str]:
    expires = item.meta.expires or ""
    if expires and expires < date.today().isoformat():
        expires += " (expired)"
    return [
        item.path,
        str(item.size),
        _time(item.modified, "%Y-%m-%d %H:%M"),
        expires,
        item.meta.description or "",
    ]
