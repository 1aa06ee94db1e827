"""`serve`: settles the settings, gives the first unlock a head start, and runs the daemon."""

from __future__ import annotations

import os
import signal
import sys
from typing import Any

import click
from msgspec.structs import replace

from sidecar import paths
from sidecar.cli.connecting import find_socket, socket_option
from sidecar.cli.options import FILE, VaultOptions, vault_options
from sidecar.config.checks import parse_address
from sidecar.config.load import ConfigFile, load_config
from sidecar.config.model import Config, FileSourceConfig
from sidecar.daemon.head_start import HeadStart
from sidecar.daemon.tracking import TrackedFile
from sidecar.durations import parse_duration
from sidecar.errors import ConfigError, InvalidInput, Unsupported, UsageError


def _duration(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else parse_duration(text)
    except InvalidInput as error:
        raise UsageError(f"{option.opts[0]}: {error.message}", error.hint) from None


def _address(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    try:
        if text is not None:
            parse_address(text)
    except InvalidInput as error:
        raise UsageError(f"--metrics: {error.message}", error.hint) from None
    return text


@click.command("serve")
@click.argument("mount", type=FILE)
@click.option("--mode", type=click.Choice(["mount", "shared", "files"]), help="[default: mount]")
@click.option(
    "--idle-timeout",
    metavar="DURATION",
    callback=_duration,
    help="Lock when idle; 0 is never [default: 15m].",
)
@click.option(
    "--ttl", metavar="DURATION", callback=_duration, help="Lock this long after an unlock, idle or not."
)
@click.option("--auto-unlock", is_flag=True, default=None, help="Let a granted open unlock again.")
@click.option(
    "--consume-passphrase", is_flag=True, default=None, help="Remove the passphrase file after use."
)
@click.option(
    "--allow-uid",
    type=click.IntRange(0, 2**32 - 2),
    multiple=True,
    metavar="UID",
    help="With no rules, let this user read too. Repeatable.",
)
@click.option(
    "--metrics", metavar="HOST:PORT", callback=_address, help="Serve /metrics, /healthz and /readyz."
)
@click.option(
    "--audit-log", type=FILE, metavar="FILE", help="Append the audit log here, not to standard output."
)
@socket_option
@vault_options
def serve_command(mount: str, socket: str | None, options: VaultOptions, **flags: Any) -> None:
    """Serve the secrets as read-only files under MOUNT, in the foreground."""
    if sys.platform != "linux":
        raise Unsupported("serving needs Linux", "run the daemon in a container; see docs/containers.md")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # as PID 1 it would otherwise be ignored
    signal.signal(signal.SIGHUP, lambda *_: None)
    _occupy_standard_descriptors()
    flags["audit_log"] = flags["audit_log"] and os.path.abspath(flags["audit_log"])
    overrides = {name: value for name, value in flags.items() if value not in (None, ())}
    mount, socket = _resolve(mount), find_socket(socket, options.config_path)

    def settle(loaded: ConfigFile) -> ConfigFile:
        config = replace(options.completed(loaded.config), **overrides)
        _check(config, mount, [socket, loaded.path])
        return replace(loaded, config=config)

    config_path = options.config_path and os.path.abspath(options.config_path)
    tracked = TrackedFile(config_path) if config_path else None
    config_file = settle(options.config_file)
    config = config_file.config
    files = [source for source in config.sources if isinstance(source, FileSourceConfig)]
    is_prompted = options.factors.recovery or options.factors.emergency
    head_starts = {
        source.name: HeadStart(source, strict=config.strict, unlock=not is_prompted or source is not files[0])
        for source in files
    }

    from sidecar.cli.first_unlock import FirstUnlock
    from sidecar.daemon import run

    ask_user = FirstUnlock(socket, options, files[0].name if files else "").ask
    run.serve(
        run.Plan(
            mount,
            socket,
            config_file,
            head_starts,
            tracked,
            lambda: settle(load_config(config_path or "")),
            ask_user,
        )
    )


def _occupy_standard_descriptors() -> None:
    """Were one closed, a socket would take its number, and with it the log."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def _resolve(mount: str) -> str:
    if not mount:
        raise UsageError("MOUNT is empty", "name a directory")
    return mount if mount.startswith("/dev/fd/") else os.path.realpath(mount)


def _check(config: Config, mount: str, own_files: list[str]) -> None:
    if config.auto_unlock and config.consume_passphrase:
        raise UsageError("auto-unlock needs the passphrase file that consume-passphrase removes", "drop one")
    if mount.startswith("/dev/fd/") and config.mode != "mount":
        raise UsageError(f"mode {config.mode} needs a directory, not {mount}", "use --mode mount")
    tables = (config, *config.sources, *config.templates)
    own_files += [source.path for source in config.sources if isinstance(source, FileSourceConfig)]
    for table in tables:
        names = (name for name in table.__struct_fields__ if name.endswith(("file", "audit_log")))
        own_files += [getattr(table, name) for name in names]
    for path in filter(None, own_files):
        # The daemon would wait for its own answer.
        if config.mode == "mount" and paths.is_within(os.path.abspath(path), mount):
            raise ConfigError(f"{path} lies under the mount {mount}", "keep it elsewhere")
