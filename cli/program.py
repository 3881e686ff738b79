"""The command group, and the one place where failures become messages and exit statuses."""

import gc
import importlib
import os
import sys
from typing import NoReturn

import click

from .terminal.streams import guard_streams

# Each is a module of `commands`, imported only when it is run, so that a peer starts quickly.
_COMMANDS = {
    "send": "Give a file or a folder to other devices.",
    "receive": "Get what `swapmeet send` offers.",
    "fleet": "Keep devices up to date, with signed releases.",
    "coordinator": "Schedule an exchange among partial copies.",
    "peer": "Complete a partial copy, and serve the others.",
    "manifest": "Write the block hashes of a file or a folder.",
    "swarm": "Run a whole exchange on this machine.",
    "scatter": "Write partial copies to experiment with.",
    "plan": "Work out how many packets each peer should send.",
    "report": "Draw the report of an exchange.",
    "sweep": "Run many exchanges, and write a CSV of them.",
}
INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command = _load(cmd_name)
        command.short_help = _COMMANDS[cmd_name]
        for each in (command, *getattr(command, "commands", {}).values()):
            _read_environment(each)
        return command


def _load(name: str) -> click.Command:
    gc.disable()  # Imports make many objects, and next to no garbage.
    try:
        return importlib.import_module(f".commands.{name}", __package__).command
    finally:
        gc.freeze()
        gc.enable()


def _read_environment(command: click.Command) -> None:
    for option in command.params:
        if isinstance(option, click.Option):
            flag = max(option.opts, key=len)
            option.envvar = "SWAPMEET_" + flag.lstrip("-").replace("-", "_").upper()


def _print_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        from ..protocol.coding import KERNEL

        click.echo(f"swapmeet {version('swapmeet')} ({KERNEL} kernel)")
        context.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the coding kernel in use.",
)
def program() -> None:
    """Send, update or repair a file or a folder on many devices, with the fewest transmissions.

    Every option can also be set in the environment: --ticket-file is SWAPMEET_TICKET_FILE.

    \b
    Example:
      swapmeet send disk.img --peers 3
    """


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle BLAS threads only cost time.
    guard_streams()
    try:
        sys.exit(_run())
    except (KeyboardInterrupt, click.Abort):
        sys.exit(INTERRUPTED)


def _run() -> int:
    from ..protocol.base.text import for_display, without_secrets
    from ..protocol.errors import IncompleteError, InputError, StoppedError, SwapmeetError

    statuses = {InputError: 2, IncompleteError: 3, StoppedError: INTERRUPTED}
    try:
        return program.main(prog_name="swapmeet", standalone_mode=False) or 0
    except click.ClickException as error:
        if isinstance(error, click.exceptions.NoArgsIsHelpError):
            error.show()
            return error.exit_code
        message = error.format_message()  # It quotes what was typed, as it was typed.
        if "#" in message and without_secrets(message) != message:
            message += " A ticket is used as: swapmeet peer PATH --ticket TICKET"
        click.UsageError(for_display(message), getattr(error, "ctx", None)).show()
        return error.exit_code
    except (SwapmeetError, OSError) as error:
        click.echo(f"swapmeet: {for_display(str(error))}", err=True)
        return next((status for kind, status in statuses.items() if isinstance(error, kind)), 1)
