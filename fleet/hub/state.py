"""What a hub remembers across a restart, and the steps that a rollout may take."""

from enum import Enum

from msgspec import Struct, field

from ..home import FORMAT
from ..releases.statements import Signed, SignedRelease
from ..wire.messages import Facts, Patch
from ..wire.status import Cost, SiteStatus


class Step(Enum):
    ACTIVATING = "activating"
    SOAKING = "soaking"
    RECHECKING = "rechecking"
    HALTED = "halted"
    DONE = "done"


STEPS = {
    Step.ACTIVATING: {Step.SOAKING, Step.HALTED, Step.DONE},
    Step.SOAKING: {Step.RECHECKING, Step.HALTED},
    Step.RECHECKING: {Step.ACTIVATING, Step.HALTED, Step.DONE},
    Step.HALTED: {Step.ACTIVATING},
    Step.DONE: {Step.HALTED},
}


class Rollout(Struct, kw_only=True):
    """Only the latest moves. Devices are known by their ids."""

    signed: SignedRelease
    step: Step = Step.ACTIVATING
    stage: int = 0
    admitted: set[str] = field(default_factory=set)
    """The devices that have been told to activate."""
    watched: set[str] = field(default_factory=set)
    """Those of them that are of this stage."""
    recheck: bytes = b""
    reason: str = ""
    """Why it was halted."""
    receipt: Signed | None = None
    is_held: bool = True
    """The hub has its content."""
    cost: Cost = field(default_factory=Cost)
    sites: dict[str, SiteStatus] = field(default_factory=dict)
    patches: dict[str, Patch | None] = field(default_factory=dict)
    """By the digest of the base. None where blocks are as good."""

    @property
    def is_running(self) -> bool:
        return self.step not in (Step.HALTED, Step.DONE)

    def enter(self, step: Step) -> None:
        assert step == self.step or step in STEPS[self.step], f"no step from {self.step} to {step}"
        self.step = step


class Fetch(Struct, array_like=True, frozen=True):
    number: int
    as_patch: bool


class Registration(Struct, kw_only=True):
    name: str
    facts: Facts
    pardoned: bytes = b""
    fetched: Fetch | None = None
    """The last release in whose cost it was counted."""
    heard_at: float = 0.0
    """By the wall clock, and so only for showing."""


class State(Struct, kw_only=True):
    format: int = FORMAT
    invite: str
    number: int = 0
    """The highest that any release is known to have had."""
    lists: tuple[Signed, ...] = ()
    rollouts: list[Rollout] = field(default_factory=list)
    """The oldest first."""
    devices: dict[str, Registration] = field(default_factory=dict)
    """By id, which is the public key in hexadecimal, in the order in which they joined."""

    @property
    def latest(self) -> Rollout | None:
        return self.rollouts[-1] if self.rollouts else None

    @property
    def latest_good(self) -> Rollout | None:
        return next((each for each in reversed(self.rollouts) if each.step == Step.DONE), None)
