"""One exchange as one HTML file, which needs no network and no scripts."""

import re

from ...coordinator.report import Report
from ...protocol.base.units import format_size
from . import panels
from .canvas import BLUE, GREY, INK, PALE, RED, render
from .tables import as_text, overhead_table, peers_table, totals_table

_WIDTH_INCHES = 9.6
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = f"""
body {{ max-width: 68rem; margin: 2.5rem auto; padding: 0 1.25rem; background: white;
  color: {INK}; font: 15px/1.5 system-ui, sans-serif }}
h1 {{ margin: 0; font-size: 1.7rem; line-height: 1.25 }}
h2 {{ margin: 2.2rem 0 .5rem; font-size: 1.1rem; break-after: avoid }}
p {{ margin: .5rem 0; overflow-wrap: anywhere }}
.verdict {{ margin: 1.2rem 0 1.8rem; padding-left: .9rem; border-left: 4px solid {BLUE};
  font-size: 1.1rem }}
.verdict.incomplete {{ border-color: {RED} }}
.figures {{ display: grid; grid-template-columns: 1fr 1fr; gap: 1.6rem 2rem }}
figure {{ margin: 0; break-inside: avoid }}
figure svg {{ display: block; width: 100%; height: auto }}
.wide {{ grid-column: 1 / -1 }}
figcaption, .note {{ color: #52606d; font-size: .85rem }}
figcaption b {{ color: {INK} }}
.scroll {{ overflow-x: auto }}
table {{ width: 100%; border-collapse: collapse; border-block: 1.5px solid {INK};
  font-size: .85rem; font-variant-numeric: tabular-nums }}
th, td {{ padding: .2rem .45rem; text-align: right; white-space: nowrap }}
tr > :first-child, #overhead td:nth-child(2), #peers tr > :nth-child(2) {{ text-align: left }}
th[scope=row] {{ min-width: 8rem; font-weight: normal; white-space: normal;
  overflow-wrap: anywhere }}
tbody tr:nth-child(even) {{ background: #f5f7fa }}
thead {{ border-bottom: 1px solid {GREY} }}
tfoot tr {{ border-top: 1px solid {PALE} }}
#totals {{ max-width: 36rem }}
@media screen and (max-width: 44rem) {{ .figures {{ grid-template-columns: 1fr }} }}
@media print {{ body {{ margin: 0; font-size: 10pt }} html {{ font-size: 9pt }} }}
"""


def render_page(report: Report) -> str:
    title = f"Exchange of {format_size(report.size)} by {_some(len(report.peers), 'peer')}"
    figures = [_figure(number, panel, report) for number, panel in enumerate(panels.PANELS, 1)]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p class="note">{_some(report.blocks, "block")} of {format_size(report.block_size)} ·
objective {as_text(report.objective)} · schedule {as_text(report.schedule)} ·
manifest {as_text(report.manifest_id)}{as_text(_provenance(report))}</p>
<p class="verdict{"" if report.complete else " incomplete"}">{as_text(_verdict(report))}</p>
<div class="figures">
{"".join(figures)}</div>
<h2>Totals</h2>
{totals_table(report)}
<p class="note">Coding cuts what peers publish. A broker still delivers a copy to each subscriber.
R is the number of packets that a peer sent.</p>
<h2>Where the published bytes went</h2>
{overhead_table(report)}
<h2>Peers</h2>
{peers_table(report)}
<p class="note">Sent, optimum and capacity are in packets. Scan is the time to hash what was on
disk, full rank counts from the first grant, and finish is the time to put the file in place.
Memory is the peak. Refused counts forged, replayed and damaged messages.</p>
</body>
</html>
"""


def _provenance(report: Report) -> str:
    if not (made := report.provenance):
        return ""
    inputs = f" · pattern {made.pattern}, seed {made.seed}" if made.pattern else ""
    return f" · swapmeet {made.version}, {made.kernel} kernel, {made.machine}{inputs}"


def _verdict(report: Report) -> str:
    sent = _some(report.sent_packets, "packet")
    if not report.complete:
        done = sum(peer.complete for peer in report.peers.values())
        return (
            f"Not completed: {report.reason or 'no reason was recorded'}. "
            f"{done} of {_some(len(report.peers), 'peer')} had the file after {sent}."
        )
    if not report.bound_packets:
        cause = "No peer lacked anything at the start" if report.blocks else "The file is empty"
        return f"Complete, with {sent}. {cause}."
    return (
        f"Every peer completed the file, with {sent} in {report.exchange_seconds:,.2f} s: "
        f"{report.sent_packets / report.bound_packets:.3f} × the bound of "
        f"{report.bound_packets:,}. Uncoded broadcast would need {report.uncoded_packets:,}, "
        f"and unicast {report.unicast_packets:,}."
    )


def _figure(number: int, panel: panels.Panel, report: Report) -> str:
    heading = f"<b>{number}. {panel.title}.</b>"
    is_wide = panel.draw is panels.ranks
    opening = '<figure class="wide">' if is_wide else "<figure>"
    if not panel.has_data(report):
        return f"{opening}<figcaption>{heading} {panel.excuse}</figcaption></figure>\n"
    height = panels.peer_inches(report) if panel.draw in (panels.holdings, panels.loads) else 2.3
    inches = (_WIDTH_INCHES * (1 if is_wide else 0.485), height)
    svg = render(lambda figure: panel.draw(figure.subplots(), report), inches, "svg", panel.title)
    inside = svg.decode().partition("<svg")[2]
    inside = re.sub(r'<g id="[^"]*"', "<g", inside)  # Every figure numbers its groups from 1.
    return (
        f'{opening}\n<svg role="img" aria-label="{panel.title}"{inside}'
        f"<figcaption>{heading} {panel.caption}</figcaption></figure>\n"
    )


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
