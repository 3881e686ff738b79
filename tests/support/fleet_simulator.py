"""The real logic of a hub and its devices, on a simulated network, disks and clocks.

An exchange is only a delay here: tests/lab/simulator has the real ones. Every switch of a link is
checked against what was really signed, tried and passed, which neither side is asked about.
"""

import heapq
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from random import Random

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from swapmeet.fleet import drafting
from swapmeet.fleet.device import jobs
from swapmeet.fleet.device import state as device_state
from swapmeet.fleet.device.logic import Device
from swapmeet.fleet.hub import state as hub_state
from swapmeet.fleet.hub.distribution import Intake, Outcome
from swapmeet.fleet.hub.logic import Hub
from swapmeet.fleet.hub.patches import Patching
from swapmeet.fleet.releases.keys import LocalKey
from swapmeet.fleet.releases.stages import parse_stages
from swapmeet.fleet.releases.statements import Order, Release, Signed, SignedRelease
from swapmeet.fleet.releases.trust import Trust
from swapmeet.fleet.wire.messages import EVERYONE, Patch, Query, Reply, Request, Submission
from swapmeet.fleet.wire.status import Cost


def key_of(seed):
    return LocalKey(Ed25519PrivateKey.from_private_bytes(Random(seed).randbytes(32)))


HUB_KEY, SIGNER, OTHER_SIGNER, STRANGER = map(key_of, range(4))
TRUST = Trust("f" * 32, HUB_KEY.public, (SIGNER.public,))


def release(number=1, label="good", stages="1,100%", soak=0.0, fleet=TRUST.fleet, content=None):
    return Release(
        fleet=fleet,
        number=number,
        label=label,
        name="app",
        size=1000,
        manifest_id=f"{content or number:064x}",
        metadata_hash="",
        is_folder=True,
        is_executable=False,
        modified_ns=0,
        stages=parse_stages(stages),
        soak_seconds=soak,
        silence_seconds=20.0,
    )


@dataclass
class Faults:
    """Chances."""

    loss: float = 0.0
    repeat: float = 0.0
    late: float = 0.0
    disk: float = 0.0
    crash: float = 0.0
    """Of one at each job: before it, or before its end is known."""


class Host:
    def __init__(self, world):
        self.world, self.logic, self.is_cut_off = world, None, False
        self.offset, self.speed = world.rng.uniform(0, 1e6), world.rng.uniform(0.95, 1.05)
        self._due_at = None

    @property
    def reading(self):
        return self.offset + self.speed * self.world.now

    def kill(self):
        self.logic = self._due_at = None

    def later(self, seconds, action):
        """Unless this run has ended by then."""
        logic = self.logic
        self.world.after(seconds, lambda: logic and self.logic is logic and action())

    def wake(self, seconds=0.0):
        due_at = self.world.now + seconds
        if self.logic and (self._due_at is None or due_at < self._due_at):
            self._due_at = due_at
            self.later(seconds, partial(self._ring, due_at))

    def _ring(self, due_at):
        if due_at == self._due_at:
            self._due_at = None
            self.wake(max(self.tick(), 1e-3) / self.speed)


class HubHost(Host):
    def __init__(self, world):
        super().__init__(world)
        self.disk = msgspec.json.encode(hub_state.State(invite=""))
        self.replies, self.wall_time, self.is_new = {}, 0.0, True
        self.intercept = lambda message: message

    def start(self):
        state = msgspec.json.decode(self.disk, type=hub_state.State)
        self.logic, self._begun = Hub(state, TRUST, HUB_KEY, Random(self.world.rng.random())), set()
        self.logic.connected(self.reading, is_new=self.is_new)
        self._is_unsaved = self.is_new = False
        self.wake()

    def deliver(self, message, key):
        self.logic.receive(message, key, self.reading)
        self.wake()

    def tick(self):
        world, hub = self.world, self.logic
        seconds = hub.tick(self.reading, self.wall_time)
        outbox, hub.outbox[:] = hub.outbox[:], []
        self._is_unsaved |= hub.take_changes()
        if self._is_unsaved and not world.happens(world.faults.disk):
            self.disk, self._is_unsaved = msgspec.json.encode(hub.state), False
        for topic, message in () if self._is_unsaved else outbox:
            self._send(topic, self.intercept(message))
        for job in hub.jobs:
            if job not in self._begun:
                self._begun.add(job)
                self.later(world.rng.uniform(0.5, 4), partial(self._end, job))
        return seconds

    def _send(self, topic, message):
        if isinstance(message, Reply):
            self.replies[message.serial] = message
        for device in self.world.devices if message else ():
            if device.logic and topic in (EVERYONE, f"peer/{device.logic.contact.run.hex()}"):
                self.world.carry(self, device, partial(device.deliver, message))

    def _end(self, job):
        hub, reachable = self.logic, [d for d in self.world.devices if d.logic and not d.is_cut_off]
        if job not in hub.jobs:
            return
        if isinstance(job, Patching):
            name = f"{job.base.signed.digest}{job.rollout.signed.digest}"
            is_useful = self.world.happens(self.world.useful_patches)
            hub.finish_patching(job, Patch(name, 100) if is_useful else None, [])
            self.wake()
            return
        inside = [d for d in reachable if d.logic.transfer and d.logic.transfer[0].key == job.key]
        if isinstance(job, Intake):
            is_recovery = job.signed.number <= hub.state.number
            hub.finish_intake(job, "nobody came" * (is_recovery and not inside))
        else:
            self.world.exchanges.append({d.name: d.logic.transfer[0].role for d in inside})
            self.world.groups.append(job.group)
            self.world.most_at_once = max(self.world.most_at_once, len(hub._distribution.exchanges))
            hub.finish_exchange(job, Outcome(Cost(), job.fetchers), is_held=True)
        for device in inside:
            device.finish_transfer()
        self.wake()


class DeviceHost(Host):
    def __init__(self, world, name, site):
        super().__init__(world)
        self.name, self.key = name, world.rng.randbytes(32)
        self.disk = msgspec.json.encode(device_state.State(fleet=TRUST.fleet))
        self.link, self.store, self.is_full = None, {}, False
        self.verdict = lambda hook, signed: "it is bad" * (signed.release.label == "bad")
        self.commands, self.history = [], []
        self.site, self.has_damaged_base, self.has_zstd = site, False, True
        self._fallback, self._has_activated = None, True

    @property
    def number(self):
        return self.link.number if self.link else 0

    def start(self):
        state = msgspec.json.decode(self.disk, type=device_state.State)
        whole, rng = {each.digest for each in self.store.values()}, Random(self.world.rng.random())
        self.logic, self._job = Device(TRUST, state, whole, self.name, self.site, rng), None
        self.logic.can_patch, self._patching = self.has_zstd, None
        self.logic.installer.resume(self.number or None, has_activated=self._has_activated)
        self.wake()

    def deliver(self, message):
        self.logic.receive(message, self.reading)
        assert not self.logic.contact.is_clone, "it was taken for a copy of itself"
        self.wake()

    def tick(self):
        world, device = self.world, self.logic
        if not device.job:
            device.installer.inspect(self.number or None, is_there=True)
        seconds = device.tick(self.reading)
        for _, report in device.outbox:
            world.reports.append((self, report))
            world.carry(self, world.hub, partial(world.hub.deliver, report, self.key))
        device.outbox.clear()
        if device.job and device.job is not self._job:
            self._job = device.job
            self.later(world.rng.uniform(0.001, 0.05), self._begin_job)
        if device.patching != self._patching and device.patching:
            self.later(world.rng.uniform(0.1, 3), partial(self._apply, device.patching))
        self._patching = device.patching
        return seconds

    def _apply(self, job):
        if job == self.logic.patching and not self._crashes():
            is_useless = self.has_damaged_base or not job.patch_id.startswith(job.base.digest)
            if not (error := "it is useless" * is_useless or "the disk is full" * self._fails()):
                self._take(job.release)
            self.logic.finish_patching(job, error, self.reading, is_useless=is_useless)
            self.wake()

    def _take(self, signed):
        assert signed.number != self.number, "it has written into the release in use"
        self.store[signed.number] = signed

    def finish_transfer(self):
        (transfer, signed), error = self.logic.transfer, ""
        if transfer.role == "fetch":
            error = "the disk is full" * self._fails()
            if not error and not transfer.patch:
                self._take(signed)
        self.logic.finish_transfer(transfer, error, self.reading)
        self.wake()

    def _fails(self):
        return self.is_full or self.world.happens(self.world.faults.disk)

    def _crashes(self):
        if has_crashed := self.world.happens(self.world.faults.crash):
            self.world.restart(self, self.world.rng.uniform(0.1, 10))
        return has_crashed

    def _begin_job(self):
        if not self._crashes():
            error, is_slow = self._do(self._job), isinstance(self._job, jobs.Run)
            self.later(self.world.rng.uniform(0, 1) * is_slow, partial(self._end_job, error))

    def _end_job(self, error):
        if not self._crashes():
            self.logic.finish_job(error, self.reading)
            self.wake()

    def _do(self, job):
        match job:
            case jobs.Save():
                return self._save(job.state, is_before_activate=False)
            case jobs.Verify() if (
                self._fails() or self.store.get(job.release.number) != job.release
            ):
                self.store.pop(job.release.number, None)
                return "it has changed"
            case jobs.Switch() if self.world.happens(self.world.faults.disk):
                return "cannot switch"
            case jobs.Switch():
                self._switch(job.release)
            case jobs.Prune():
                kept = job.needed | {self.number}
                self.store = {n: each for n, each in self.store.items() if n in kept}
            case jobs.Run():
                self._save(job.state, is_before_activate=job.hook == "activate")
                return self._run(job.hook, job.release)
        return ""

    def _save(self, state, *, is_before_activate):
        has_failed = self._fails()
        if not has_failed or (not self.is_full and self.world.happens(0.5)):
            self.disk = msgspec.json.encode(state)
        self._has_activated = is_before_activate or self.logic.installer.state.phase not in (
            device_state.Phase.ACTIVATING,
            device_state.Phase.REACTIVATING,
        )
        return "cannot save" * has_failed

    def _run(self, hook, signed):
        assert signed == self.link, "a command ran for a release that is not linked"
        self.commands.append((hook, signed.number))
        if not (error := self.verdict(hook, signed)) and hook == "check":
            self.world.passed_at.setdefault(signed.digest, self.world.now)
        return error

    def _switch(self, signed):
        if signed == self.link:
            return
        assert not signed or self.store.get(signed.number) == signed, "the release is not whole"
        if signed and signed.number > self.number:
            self.world.check_activation(self, signed)
            self._fallback = self.link
        else:
            assert signed == self._fallback, "it has gone backward"
        self.link = signed
        self.history.append(self.number)


class World:
    def __init__(self, devices=3, seed=0):
        self.rng, self.now, self.faults = Random(seed), 0.0, Faults()
        self._events, self._serials = [], itertools.count(1)
        self.hub = HubHost(self)
        self.devices, self.reports, self.exchanges = [], [], []
        self.signed, self.passed_at, self.second_chances = set(), {}, 0
        self.activated, self.early = defaultdict(Counter), defaultdict(set)
        self.useful_patches, self.groups, self.most_at_once = 0.0, [], 0
        self.hub.start()
        for _ in range(devices):
            self.add_device()

    def add_device(self, name=None, site=""):
        self.devices.append(device := DeviceHost(self, name or f"pi{len(self.devices)}", site))
        device.start()
        self.run(0.2)
        return device

    @property
    def status(self):
        return self.hub.logic.status()

    @property
    def numbers(self):
        return [device.number for device in self.devices]

    def happens(self, chance):
        return self.rng.random() < chance

    def after(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._serials), action))

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            if until():
                return True
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end
        return until()

    def settle(self, seconds=120):
        """Until the rollout has ended, and the devices have had time to follow."""
        self.run(seconds, until=lambda: self.status.rollout != "running")
        self.run(10)
        return self.status

    def carry(self, sender, receiver, deliver):
        for _ in range(1 + self.happens(self.faults.repeat)):
            if not (sender.is_cut_off or receiver.is_cut_off or self.happens(self.faults.loss)):
                seconds = self.rng.uniform(0, 8 if self.happens(self.faults.late) else 0.02)
                self.after(seconds, lambda: receiver.logic and deliver())

    def restart(self, host, seconds=0.0):
        host.kill()
        self.after(seconds, lambda: host.logic or host.start())

    def check_activation(self, device, signed):
        """Every first stage here is one device. A `resume` or a restored hub may pick another."""
        assert signed.digest in self.signed, "it runs what no signer signed"
        self.activated[signed.digest][device.name] += 1
        passed_at = self.passed_at.get(signed.digest, self.now + 1)
        if self.now < passed_at + 0.9 * signed.release.soak_seconds and not signed.release.restores:
            (early := self.early[signed.digest]).add(device.name)
            assert len(early) <= 1 + self.second_chances, "it activated before its stage"

    def ask(self, query=None, submission=None, seconds=30):
        """The hub's reply, if it gives one in time."""
        end = self.now + seconds
        while self.now < end:
            serial = next(self._serials)
            if self.hub.logic:
                request = Request(b"client", serial, query and Query(query), submission)
                self.hub.deliver(request, b"")
            self.run(1, until=partial(self.hub.replies.__contains__, serial))
            reply = self.hub.replies.pop(serial, None)
            if reply and (reply.result or reply.status):
                return reply.result or reply.status
            self.run(0.5)
        return None

    def submission(self, action, draft=None, key=SIGNER, subject=""):
        """`draft` makes the statement, of the catalog and the trust."""
        if not (catalog := self.ask("catalog")):
            return None
        kind = SignedRelease if action == "publish" else Signed
        statement = draft and kind.by(key, draft(catalog, TRUST.extended(catalog.lists)))
        subject = statement.digest if statement else subject
        order = Order(
            fleet=TRUST.fleet, challenge=catalog.challenge, action=action, subject=subject
        )
        is_upload = action == "publish" and not statement.release.restores
        upload = self.rng.randbytes(20) if is_upload else None
        return Submission(Signed.by(key, order), statement, upload)

    def order(self, action, draft=None, key=SIGNER, subject=""):
        if not (submission := self.submission(action, draft, key, subject)):
            return None
        if submission.statement and key is not STRANGER:
            self.signed.add(submission.statement.digest)
        self.second_chances += action == "resume"
        while (outcome := self.ask(None, submission)) and outcome.kind in ("uploading", "copying"):
            self.run(0.5)
        return outcome

    def publish(self, label="good", key=SIGNER, **settings):
        draft = release(label=label, content=self.rng.getrandbits(64), **settings)
        return self.order("publish", lambda catalog, _: drafting.numbered(draft, catalog), key)

    def rollback(self, key=SIGNER):
        return self.order("publish", drafting.rollback_of, key)

    def trust(self, add=(), remove=(), key=SIGNER):
        added, removed = ([each.public for each in keys] for keys in (add, remove))
        return self.order("trust", partial(drafting.signer_list, added=added, removed=removed), key)

    def restore(self, backup):
        self.hub.kill()
        self.hub.disk, self.second_chances = backup, self.second_chances + 1
        self.hub.start()
