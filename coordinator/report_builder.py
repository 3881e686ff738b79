"""Drawing up the report: what was sent, against the exact optimum for what the peers began with."""

import math
import platform
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from itertools import accumulate, pairwise
from typing import Any

from ..protocol.coding import KERNEL
from ..protocol.errors import IncompleteError
from ..protocol.transport.multicast.datagrams import HEARTBEAT_BYTES, WIRE_BYTES
from ..protocol.transport.multicast.joining import JOIN_BYTES
from ..protocol.wire.holding import Holding
from ..protocol.wire.records import Traffic, Usage
from .bounds import without_coding
from .logic import Coordinator
from .membership.history import History
from .membership.member import Member
from .planning.whole_file import fewest_packets, whole_file_plan
from .report import FORMAT, Delivery, Overhead, PeerReport, ProcessReport, Provenance, Report
from .scheduling.generations import as_direct_sum
from .scheduling.prices import Objective, objective_of
from .states import State

_HELD_BINS = 256
_DATAGRAM_OVERHEAD = 0.03
_SEGMENT_HEADER_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps.
_DROPS = ("forged", "replayed", "truncated", "oversized", "malformed")


@dataclass
class _Optimum:
    bound: int = 0
    uncoded: int = 0
    unicast: int = 0
    cost: float | None = None
    rates: dict[str, int] = field(default_factory=dict)


def build_report(coordinator: Coordinator) -> Report:
    manifest, members = coordinator.index.manifest, list(coordinator.roster)
    objective = objective_of(members, coordinator.options.objective)
    adverts = {member: member.inventory.origin for member in members}
    origins = {m: Holding.from_advert(a, manifest.blocks) for m, a in adverts.items() if a}
    optimum = _optimum(origins, objective) if origins else _Optimum()
    traffic = _total(
        [coordinator.usage, *(run for m in members for run in m.history.runs.values())]
    ).traffic
    machine, now = coordinator.machine, coordinator.clock.now
    start = coordinator.first_grant_at or machine.left_at.get(State.GATHERING, now)
    over_at = machine.entered_at.get(State.COLLECTING, now)
    ends = [member.history.completed_at or over_at for member in members]
    end = max([start, *ends])
    return Report(
        format=FORMAT,
        manifest_id=manifest.id,
        size=manifest.size,
        blocks=manifest.blocks,
        block_size=manifest.block_size,
        objective=objective,
        schedule=coordinator.options.schedule,
        complete=coordinator.is_complete,
        reason=coordinator.reason,
        bound_packets=optimum.bound,
        sent_packets=sum(member.workload.spent for member in members),
        uncoded_packets=optimum.uncoded,
        unicast_packets=optimum.unicast,
        cost=sum(member.terms.cost(member.workload.spent, objective) for member in members),
        optimal_cost=optimum.cost,
        published_bytes=traffic.published,
        delivered_bytes=traffic.delivered,
        multicast_bytes=traffic.multicast,
        header_bytes=_header_bytes(traffic),
        unheard_bytes=sum(_unheard_bytes(member.history) for member in members),
        multicast_would_save_bytes=0 if traffic.multicast else _would_save(members, traffic),
        control_bytes=traffic.control,
        overhead=_split(
            traffic, optimum, coordinator.schedule.scheduled_packets, manifest.block_size
        ),
        delivery=_delivery(members, traffic, manifest.block_size),
        gather_seconds=round(start, 3),
        exchange_seconds=round(end - start, 3),
        close_seconds=round(now - end, 3),
        provenance=Provenance(
            version=version("swapmeet"),
            kernel=KERNEL,
            machine=f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
            options={
                name: None if value == math.inf else value  # JSON has no infinity.
                for name, value in asdict(coordinator.options).items()
            },
        ),
        coordinator=ProcessReport(**_process(coordinator.usage)),
        peers={
            member.name: _peer(member, origins.get(member), optimum, start)
            for member in sorted(members, key=lambda member: member.name)
        },
    )


def _optimum(origins: dict[Member, Holding], objective: Objective) -> _Optimum:
    known, coded = as_direct_sum(list(origins.values()))
    uncoded, unicast = without_coding(known, coded)
    optimum = _Optimum(uncoded=uncoded, unicast=unicast)
    terms = [member.terms for member in origins]
    with suppress(IncompleteError):
        plan = whole_file_plan(terms, known, coded, objective)
        optimum.bound, optimum.cost, optimum.rates = plan.total, plan.cost, dict(plan.rates)
    if objective == "cost" or any(member.terms.capacity is not None for member in origins):
        optimum.bound = fewest_packets(known, coded)
    return optimum


def _split(traffic: Traffic, optimum: _Optimum, scheduled: int, block_size: int) -> Overhead:
    """The payload fills each part in turn, up to the packets that would have done without it."""
    marks = [0, optimum.bound, sum(optimum.rates.values()), scheduled]
    uncompressed = traffic.payload + traffic.saved
    filled = [min(packets * block_size, uncompressed) for packets in accumulate(marks, max)]
    bound, terms, generations = (after - before for before, after in pairwise(filled))
    padding = min(traffic.padding, bound)
    return Overhead(
        bound=bound - padding,
        terms=terms,
        generations=generations,
        resent=uncompressed - filled[-1],
        padding=padding,
        framing=traffic.framing,
        control=traffic.control,
        mqtt=traffic.mqtt,
        repair=traffic.repair,
        copies=traffic.copies,
        compression=-traffic.saved,
    )


def _delivery(members: list[Member], traffic: Traffic, block_size: int) -> Delivery:
    """A peer needed as many packets as its rank rose by, less those that came by multicast."""
    needed = 0
    for member in members:
        own = _total(list(member.history.runs.values())).traffic
        gained_bytes = member.history.gained_rank * block_size
        needed += min(own.delivered_payload, max(gained_bytes - own.taken_by_multicast, 0))
    framing = traffic.delivered_framing
    control = traffic.delivered_control
    mqtt = traffic.delivered_mqtt
    return Delivery(
        needed=needed,
        unneeded=traffic.delivered_payload - needed,
        framing=framing,
        control=control,
        mqtt=mqtt,
        unexplained=max(
            traffic.delivered - traffic.delivered_payload - framing - control - mqtt, 0
        ),
    )


def _header_bytes(traffic: Traffic) -> int:
    return (
        WIRE_BYTES * traffic.datagrams
        + _SEGMENT_HEADER_BYTES * traffic.segments
        + JOIN_BYTES * traffic.joins
    )


def _unheard_bytes(history: History) -> int:
    """Nobody saw their sizes, so each counts as the mean of its sender's datagrams of data."""
    total_bytes = 0
    for run, usage in history.runs.items():
        traffic, unheard = usage.traffic, len(history.unheard.get(run, ()))
        if (sent := traffic.datagrams - traffic.heartbeats) > 0:
            data_bytes = max(traffic.multicast - HEARTBEAT_BYTES * traffic.heartbeats, 0)
            total_bytes += (data_bytes + WIRE_BYTES * sent) * min(unheard, sent) // sent
    return total_bytes


def _would_save(members: list[Member], traffic: Traffic) -> int:
    """The copies that the broker delivered within the largest subnet, less what multicast adds."""
    subnets: defaultdict[str, list[Member]] = defaultdict(list)
    for member in members:
        subnets[member.hello.subnet or member.name].append(member)
    group = max(subnets.values(), key=len, default=[])
    if len(group) < 2:
        return 0
    within = _total([run for member in group for run in member.history.runs.values()]).traffic
    added = _DATAGRAM_OVERHEAD + (len(group) < len(members))  # The broker still needs its copy.
    return max(within.taken - (traffic.payload - within.payload) - int(added * within.payload), 0)


def _peer(member: Member, origin: Holding | None, optimum: _Optimum, start: float) -> PeerReport:
    usage = _total(list(member.history.runs.values()))
    return PeerReport(
        **_process(usage),
        sent_packets=member.workload.spent,
        complete=member.is_complete,
        optimal_packets=optimum.rates.get(member.name),
        capacity_packets=member.terms.capacity,
        weight=member.terms.weight,
        exponent=member.terms.exponent,
        faulty=member.flags.is_faulty or bool(member.status and member.status.rescans),
        scan_seconds=round(usage.scan_seconds, 3),
        finish_seconds=round(usage.finish_seconds, 3),
        multicast=round(usage.traffic.taken_by_multicast / (usage.traffic.taken or 1), 4),
        held=origin.shares(_HELD_BINS).round(2).tolist() if origin else [],
        ranks=[(round(time - start, 3), rank) for time, rank in member.history.timeline],
    )


def _process(usage: Usage) -> dict[str, Any]:
    return {
        "published_bytes": usage.traffic.published,
        "delivered_bytes": usage.traffic.delivered,
        "multicast_bytes": usage.traffic.multicast,
        "cpu_seconds": round(usage.cpu_seconds, 3),
        "peak_memory_bytes": usage.peak_memory_bytes,
        "dropped_messages": {kind: getattr(usage.traffic, kind) for kind in _DROPS},
    }


def _total(runs: list[Usage]) -> Usage:
    counters = Traffic.__struct_fields__
    return Usage(
        Traffic(*(sum(getattr(run.traffic, counter) for run in runs) for counter in counters)),
        sum(run.scan_seconds for run in runs),
        sum(run.finish_seconds for run in runs),
        sum(run.cpu_seconds for run in runs),
        max((run.peak_memory_bytes for run in runs), default=0),
    )
