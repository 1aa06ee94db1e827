"""Finds the command, and turns every failure into one line and an exit code."""

from __future__ import annotations

import importlib
import os
import sys

import click

from sidecar import __version__, errors
from sidecar.cli import output
from sidecar.errors import HushfsError, UsageError

#: Each command's module, which defines it as `<name>_command`.
COMMANDS = {
    "init": "init",
    "set": "secrets",
    "get": "secrets",
    "ls": "listing",
    "rm": "secrets",
    "mv": "secrets",
    "verify": "verify",
    "reset": "reset",
    "keys": "keys",
    "import": "importing",
    "export": "exporting",
    "serve": "serve",
    "unlock": "unlock",
    "lock": "control",
    "status": "control",
    "wait": "control",
    "relay": "control",
    "explain": "explain",
    "doctor": "doctor",
    "audit": "audit",
    "completion": "completion",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"sidecar.cli.{COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, message="hushfs %(version)s")
def cli() -> None:
    """Keep secrets in one encrypted file, and serve them as files that know who reads them."""


def run(arguments: list[str], early_keeper: object = None) -> int:
    try:
        code = cli.main(arguments, "hushfs", standalone_mode=False, obj=early_keeper)
        sys.stdout.flush()
        return code if isinstance(code, int) else 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return UsageError.exit_code
    except click.ClickException as error:
        failure: HushfsError = _usage_error(error)
    except (click.Abort, KeyboardInterrupt):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 141
    except HushfsError as error:
        failure = error
    except Exception as error:
        failure = errors.unexpected(error)
    output.report(failure, as_json="--json" in arguments)
    return failure.exit_code


def _usage_error(error: click.ClickException) -> UsageError:
    context = getattr(error, "ctx", None)
    message = " ".join(error.format_message().split())
    if "unexpected extra argument" in message:  # often a secret, typed where it does not belong
        message = "too many arguments; a value or passphrase is never taken from the command line"
    return UsageError(message, f"see `{context.command_path if context else 'hushfs'} --help`")
