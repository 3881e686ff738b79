"""A fleet's status, for a person. All its text is from the network, and is shown as text."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from ...fleet import FleetStatus, ReleaseStatus, SiteStatus
from ...protocol.base.text import printable
from ...protocol.base.units import format_size

_RELEASE_HEADS = (
    "release,label,rollout,size,devices,patched,sent,by the hub,via the broker,a copy each"
)
_AGES = ((86400, "days"), (3600, "hours"), (60, "min"))


def status_lines(status: FleetStatus) -> Iterator[str]:
    yield from headline(status)
    if devices := sorted(status.devices.items()):
        rows = [
            [
                name,
                str(device.release or "-"),
                device.state if device.online else f"offline ({device.state})",
                device.site or "-",
                _age(device.heard_seconds_ago),
            ]
            for name, device in devices
        ]
        yield ""
        yield from _table(["device", "release", "state", "site", "last heard"], rows)
    for name, device in devices:
        is_in_headline = status.note.endswith(f"{name}: {device.detail.partition(': ')[2]}")
        if device.detail and not is_in_headline:
            yield ""
            yield from quoted(f"{name}: {device.detail}")
    if status.releases:
        yield ""
        yield from _table(_RELEASE_HEADS.split(","), list(map(_release_row, status.releases)))
    if status.sites:
        yield ""
        rows = [_site_row(*each) for each in sorted(status.sites.items())]
        yield from _table(["site", "devices", "crossed its link", "without multicast"], rows)


def headline(status: FleetStatus) -> Iterator[str]:
    counts = f"{status.updated:,} of {status.online:,} online devices run it"
    if status.release is None:
        yield f"nothing has been published yet; {status.online:,} online"
    elif status.rollout == "running":
        stage = f"stage {status.stage} of {len(status.stages)}"
        yield f"release {status.release} is rolling out, at {stage}; {counts}"
    else:
        yield f"release {status.release} is {status.rollout}; {counts}"
    yield from quoted(status.note)


def quoted(text: str) -> Iterator[str]:
    """A command's output is set off, so that none of it can pass for ours."""
    for number, line in enumerate(text.split("\n") if text else ()):
        yield "  | " * bool(number) + printable(line.removesuffix("\r").expandtabs())


def _release_row(release: ReleaseStatus) -> list[str]:
    sizes = release.sent_bytes, release.hub_bytes, release.delivered_bytes, release.copies_bytes
    return [
        str(release.number),
        release.label or "-",
        release.rollout,
        format_size(release.size),
        f"{release.devices:,}",
        f"{release.patched:,}",
        *map(format_size, sizes),
    ]


def _site_row(name: str, site: SiteStatus) -> list[str]:
    unshared = f"{site.unshared:,}, which cost {format_size(site.unshared_bytes)} more"
    crossed = format_size(site.crossed_bytes)
    return [name, f"{site.devices:,}", crossed, unshared if site.unshared else "-"]


def _age(seconds: float) -> str:
    for length, unit in _AGES:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


def _table(heads: Sequence[str], rows: list[list[str]]) -> Iterator[str]:
    cells = [list(map(printable, row)) for row in (heads, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (c + " " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip()
