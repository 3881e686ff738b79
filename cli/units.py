"""Sizes and shares as people type them."""

import re
from fractions import Fraction
from typing import Any

import click

from ..protocol.units import parse_share

_SIZE = re.compile(
    r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*(?:([kmgt])(ib|i|b)?|b)?(?:/s)?"
)


class Size(click.ParamType):
    """`KiB` and a bare `k` are 1,024; `kB` is 1,000."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if isinstance(value, int):
            return value
        if not (parts := _SIZE.fullmatch(value.strip().lower())):
            self.fail(f"{value!r} is not a size such as 4096, 64KiB, 10MB or 1.5g", param, ctx)
        number, prefix, suffix = parts.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        return int(Fraction(number) * (1000 if suffix == "b" else 1024) ** power)


class Share(click.ParamType):
    name = "share"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        text = str(value).strip()
        try:
            return parse_share(text)
        except ValueError:
            self.fail(f"{value!r} is not a share such as 0.05 or 5%", param, ctx)


SIZE = Size()
SHARE = Share()
