"""Which patches the hub makes, one at a time, and for which devices. It is free of I/O."""

from dataclasses import dataclass

from ..wire.messages import Patch
from .roster import Member
from .state import Rollout, State


@dataclass(eq=False)
class Patching:
    """For the runner to make."""

    rollout: Rollout
    base: Rollout


class Patches:
    def __init__(self, state: State) -> None:
        self.job: Patching | None = None
        self._state = state
        self._asked_for: list[tuple[Rollout, Rollout]] = []

    def base_for(self, member: Member, rollout: Rollout) -> str:
        """The digest of the release that it can be sent a patch from, if any.

        A rollback has none, since devices usually still have its content.
        """
        base = member.facts.current
        if not member.facts.can_patch or rollout.signed.release.restores:
            return ""
        is_possible = rollout.patches[base] if base in rollout.patches else self._held(base)
        return base if is_possible else ""

    def get(self, rollout: Rollout, base: str) -> Patch | None:
        """None until it has been made. Keep asking for as long as it is wanted."""
        if base not in rollout.patches and (earlier := self._held(base)):
            self._asked_for.append((rollout, earlier))
        return rollout.patches.get(base)

    def choose_job(self) -> None:
        """Among those that have been asked for since the last call."""
        asked_for, self._asked_for, job = self._asked_for, [], self.job
        if not (job and any(new is job.rollout and old is job.base for new, old in asked_for)):
            self.job = Patching(*asked_for[0]) if asked_for else None

    def finish(self, job: Patching, patch: Patch | None) -> None:
        job.rollout.patches[job.base.signed.digest] = patch
        self.job = None if job is self.job else self.job

    def _held(self, digest: str) -> Rollout | None:
        held = (each for each in self._state.rollouts if each.is_held)
        return next((each for each in held if each.signed.digest == digest), None)


def is_patching(member: Member) -> bool:
    facts = member.facts
    return facts.state == "fetching" and facts.can_patch and bool(facts.patch)
