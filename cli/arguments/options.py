"""Options that several commands have."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from ...protocol.base.limits import DEFAULT_MESSAGE_BYTES, GENERATION_BLOCKS
from ...protocol.base.timing import PATIENCE_SECONDS
from ...protocol.errors import InputError
from .units import RATE, SHARE, SIZE

T = TypeVar("T")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Path(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "-":
            raise InputError(
                "here - is not standard input or output, which only the PATH of `send` and "
                "`receive` can be. Name a regular file; one that is called - is ./-"
            )
        if value == "":
            raise InputError("a file's name is empty")
        return super().convert(value, param, ctx)


class _Lines(click.types.StringParamType):
    envvar_list_splitter = "\n"


PATH = _Path(path_type=Path, readable=False)


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def build(kind: type[T], given: dict[str, Any]) -> T:
    """A dataclass, from those of a command's options that share its fields' names."""
    fields = {field.name for field in dataclasses.fields(kind)}  # pyright: ignore[reportArgumentType]
    return kind(**{name: value for name, value in given.items() if name in fields})


def either(given: dict[str, Any], first: str, second: str) -> None:
    """Of two options that exclude each other, a flag overrides a variable."""
    source = click.get_current_context().get_parameter_source
    for typed, other in ((first, second), (second, first)):
        if (source(typed), source(other)) == (
            ParameterSource.COMMANDLINE,
            ParameterSource.ENVIRONMENT,
        ):
            given[other] = None
    if given[first] is not None and given[second] is not None:
        raise click.UsageError(f"give --{first} or --{second}, not both".replace("_", "-"))


verbosity = together(
    click.option("-q", "--quiet", is_flag=True, help="Show only results and errors."),
    click.option("-v", "--verbose", is_flag=True, help="Also show details and figures."),
)
credentials = together(
    click.option("--username", help="The user name at the broker."),
    click.option(
        "--password", help="The password. SWAPMEET_PASSWORD keeps it out of the process list."
    ),
    click.option(
        "--ca-file",
        type=PATH,
        help="The authority that signed the certificate of an mqtts:// or wss:// broker.",
    ),
    click.option("--cert-file", type=PATH, help="The client certificate to show the broker."),
    click.option(
        "--key-file", type=PATH, help="The certificate's private key, if it is in another file."
    ),
)
client_id = click.option(
    "--client-id", metavar="ID", help="Make one connection, with exactly this id."
)
broker_rules = together(
    click.option(
        "--topic-prefix", metavar="PREFIX", help="Put this before every topic. Tickets carry it."
    ),
    client_id,
)
block_size = click.option(
    "--block-size",
    type=SIZE,
    help="The size of a block: by default 64KiB, or less for content under 64MiB.",
)
exclude = click.option(
    "--exclude",
    type=_Lines(),
    multiple=True,
    metavar="PATTERN",
    help="Leave out a folder's entries that match, as in a .gitignore. May be repeated.",
)
generation_size = click.option(
    "--generation-size",
    type=int,
    default=GENERATION_BLOCKS,
    show_default=True,
    metavar="BLOCKS",
    help="How many blocks are coded together.",
)
patience = click.option(
    "--patience",
    type=float,
    default=PATIENCE_SECONDS,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for a broker, coordinator or needed peer that is not there.",
)
losses = together(
    click.option(
        "--pattern",
        default="random:0.2",
        show_default=True,
        metavar="P",
        help="What peers lack: random:P, burst:P, stripes, uneven:LOW-HIGH, truncated, source.",
    ),
    click.option(
        "--seed", type=int, default=0, show_default=True, help="The seed that chooses the losses."
    ),
    click.option("--coded", is_flag=True, help="Give peers random combinations, not blocks."),
)
sending = together(
    click.option(
        "--max-message",
        type=SIZE,
        default=DEFAULT_MESSAGE_BYTES,
        help="The broker's limit on one message.  [default: 256KiB]",
    ),
    click.option(
        "--multicast",
        is_flag=True,
        help="Send each packet once for all devices on a LAN, over UDP.",
    ),
    click.option(
        "--multicast-rate",
        type=RATE,
        help="The highest rate for multicast. By default, it adapts to the network.",
    ),
)
listening = together(
    click.option(
        "--listen", metavar="HOST:PORT", help="The address at which to listen for other devices."
    ),
    click.option(
        "--advertise", metavar="HOST", help="The address that other devices are told to use."
    ),
)
broker = click.option(
    "--broker", metavar="URL", help="Use this broker: mqtt://, mqtts://, ws:// or wss://."
)
rate = click.option("--rate", type=RATE, help="The most to upload, such as 1MB/s or 10Mbit/s.")
no_multicast = click.option("--no-multicast", is_flag=True, help="Use only the broker.")
web = together(
    click.option(
        "--web",
        metavar="[HOST:]PORT",
        help="Serve a live page and metrics. A port alone is for this machine only.",
    ),
    click.option(
        "--web-token-file",
        type=PATH,
        metavar="F",
        help="Keep the page's token in this file, so that it outlasts a restart.",
    ),
    click.option(
        "--web-name",
        multiple=True,
        metavar="HOST",
        help="A further name or address that the page answers to. May be repeated.",
    ),
)
scheduling = together(
    click.option(
        "--objective",
        type=click.Choice(["fair", "cost"]),
        help="What to minimise. The default is cost if any peer states one, and otherwise fair.",
    ),
    click.option(
        "--schedule",
        type=click.Choice(["planned", "rounds"]),
        default="planned",
        show_default=True,
        help="Plan from holdings, or run the rank rule live from ranks alone.",
    ),
    click.option(
        "--budget",
        type=int,
        metavar="PACKETS",
        help="The packets for each generation, with --schedule rounds.",
    ),
    generation_size,
    sending,
    click.option("--no-compress", is_flag=True, help="Do not compress what is sent."),
    broker,
    click.option(
        "--report", type=PATH, metavar="OUT.json", help="Write the exchange's figures to this file."
    ),
)
peer = together(
    click.option(
        "--name", help="This peer's name. The default is made from the host's name and PATH."
    ),
    click.option("--weight", type=float, metavar="W", help="Sending R packets costs W * R^E."),
    click.option(
        "--exponent",
        type=float,
        metavar="E",
        help="The E of --weight; 1 or more. W and E are 1 by default.",
    ),
    click.option(
        "--capacity", type=SIZE, help="The most content to send in all. With 0, it only receives."
    ),
    rate,
    click.option(
        "--in-place", is_flag=True, help="Repair PATH itself, writing only what is missing."
    ),
    click.option(
        "--device", is_flag=True, help="PATH is a block device: overwrite it, with no backup."
    ),
    click.option(
        "--no-backup", is_flag=True, help="Do not keep replaced or deleted data as PATH.old."
    ),
    click.option(
        "--reuse",
        type=PATH,
        multiple=True,
        help="Also look for the content in this file, folder or device. May be repeated.",
    ),
    click.option(
        "--delete", is_flag=True, help="Remove a folder's entries that the sender does not have."
    ),
    no_multicast,
    click.option("--leave-when-done", is_flag=True, help="Exit once nobody depends on this peer."),
    click.option("--expect", metavar="MANIFEST_ID", help="Refuse any other content."),
    click.option(
        "--loss", type=SHARE, default=0.0, help="For experiments: drop this share of data."
    ),
    patience,
    credentials,
    broker_rules,
)
hosting = together(
    listening,
    click.option(
        "--ticket-file",
        type=PATH,
        metavar="F",
        help="Keep the ticket in this file, so that the same command can resume.",
    ),
    click.option(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="After this time, start without those that have not come.",
    ),
    click.option(
        "--keep-open",
        is_flag=True,
        help="Go on serving devices that come later, until stopped. Each device also stays "
        "to serve, unless it is given --leave-when-done.",
    ),
    scheduling,
    exclude,
    block_size,
    patience,
    credentials,
    broker_rules,
    web,
)
