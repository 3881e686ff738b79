"""The status, drawn up once for all readers, and no more often than is cheap."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import msgspec

from ..coordinator import ExchangeStatus
from ..fleet.wire.status import FleetStatus
from ..protocol.base.text import without_secrets

_LEAST_REST_SECONDS, _USUAL_MOST_REST_SECONDS = 0.25, 0.7
_USUAL_REST_PER_DRAWING, _LEAST_REST_PER_DRAWING = 50, 5

Fields = dict[str, Any]


class Subject(Protocol):
    def status(self) -> ExchangeStatus | FleetStatus: ...


@dataclass
class Reading:
    serial: int
    status: ExchangeStatus | FleetStatus
    fields: Fields
    changes: Fields
    """Since the reading before. Of the peers or devices it has those that have changed, each
    whole, and None for one that is gone."""

    @cached_property
    def json(self) -> bytes:
        return msgspec.json.encode(self.fields)

    @cached_property
    def changes_json(self) -> bytes:
        return msgspec.json.encode(self.changes)


class Feed:
    def __init__(self, subject: Subject | None) -> None:
        self.subject = subject
        self._latest = Reading(0, ExchangeStatus(state="preparing"), {}, {})
        self._stale_at = -math.inf

    def read(self) -> Reading:
        if time.monotonic() >= self._stale_at:
            started, before = time.thread_time(), self._latest
            status = self.subject.status() if self.subject else before.status
            fields = _without_secrets(msgspec.to_builtins(status))
            self._latest = Reading(
                before.serial + 1, status, fields, _changes(before.fields, fields)
            )
            self._stale_at = time.monotonic() + _rest_after(time.thread_time() - started)
        return self._latest

    def expire(self) -> None:
        self._stale_at = -math.inf


def _rest_after(drawing_seconds: float) -> float:
    """A change shows within a second, unless that would take much of a slow machine's time."""
    usual_seconds = min(_USUAL_REST_PER_DRAWING * drawing_seconds, _USUAL_MOST_REST_SECONDS)
    return max(_LEAST_REST_SECONDS, usual_seconds, _LEAST_REST_PER_DRAWING * drawing_seconds)


def _without_secrets(fields: Fields) -> Fields:
    """A command that fails on a device may print anything, its invite too."""
    texts = [(fields, "note"), (fields, "problem")]
    texts += [(device, "detail") for device in fields.get("devices", {}).values()]
    texts += [(release, "label") for release in fields.get("releases", ())]
    for owner, key in texts:
        if owner.get(key):
            owner[key] = without_secrets(owner[key])
    return fields


def _changes(before: Fields, after: Fields) -> Fields:
    key = "devices" if "devices" in after else "peers"
    changes = {name: value for name, value in after.items() if name != key}
    changes = {name: value for name, value in changes.items() if before.get(name) != value}
    old, new = before.get(key, {}), after[key]
    rows = dict.fromkeys(old.keys() - new.keys())
    rows |= {name: row for name, row in new.items() if _has_changed(old.get(name), row)}
    return changes | {key: rows} if rows else changes


def _has_changed(old: Fields | None, new: Fields) -> bool:
    """A page counts the seconds since a device was heard by itself."""
    if old and (age := "heard_seconds_ago") in old and new[age] >= old[age]:
        return old | {age: new[age]} != new
    return old != new
