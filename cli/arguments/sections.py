"""`--help` by subject, with each command's common options first."""

from typing import Any

import click

_SUBJECTS = {
    "Content": "exclude decompress block-size merge sha256 size",
    "Your copy": "reuse delete no-backup in-place device expect",
    "Waiting and resuming": "wait keep-open leave-when-done patience code-file ticket-file name",
    "Network": "listen advertise multicast multicast-rate no-multicast no-compress",
    "Limits and costs": "rate capacity weight exponent",
    "Your own broker": "broker username password ca-file cert-file key-file topic-prefix "
    "client-id max-message",
    "Scheduling and experiments": "objective schedule budget generation-size coded seed loss",
    "Output": "report web web-token-file web-name quiet verbose help",
}


class SectionedCommand(click.Command):
    """`common` names the options to list first. Those without a subject go there too."""

    def __init__(self, *arguments: Any, common: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._common = common.split()

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            max(option.opts, key=len).lstrip("-"): record
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx))
        }
        sections = {"Common options": [records.pop(flag) for flag in self._common]}
        for subject, flags in _SUBJECTS.items():
            sections[subject] = [records.pop(flag) for flag in flags.split() if flag in records]
        sections["Common options"] += records.values()
        for subject, rows in sections.items():
            if rows:
                with formatter.section(subject):
                    formatter.write_dl(rows, col_max=28)
