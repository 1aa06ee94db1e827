"""Finding the daemon. It imports little, so that `status` is quick."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import click

from sidecar import locations
from sidecar.errors import ConfigError

Command = Callable[..., Any]


def socket_option(command: Command) -> Command:
    help_text = "The daemon's control socket [env: HUSHFS_SOCKET]."
    return click.option("--socket", type=click.Path(readable=False), metavar="FILE", help=help_text)(command)


def find_socket(named: str | None, config: str | None = None) -> str:
    """The flag, then the config, the environment and the default."""
    found = named or _configured(config) or os.environ.get("HUSHFS_SOCKET") or locations.default_socket()
    return os.path.abspath(found)


def _configured(config: str | None) -> str | None:
    path = config or os.environ.get("HUSHFS_CONFIG") or locations.default_config()
    if not os.path.isfile(path):
        return None
    from sidecar.config.toml_file import parse_toml, read_config_bytes

    try:
        value = parse_toml(read_config_bytes(path), path)[1].get("socket")
    except ConfigError:  # a typo in the config must not keep anyone from locking
        return None
    if not isinstance(value, str) or not value or "\0" in value:
        return None
    return os.path.join(os.path.dirname(path), os.path.expanduser(value))
