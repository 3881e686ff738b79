"""A fleet under crashes, partitions, failing disks and wrong clocks. A failure names its seed.

The simulator itself asserts that no device runs what was not signed, goes backward, or activates
before its stage.
"""

from contextlib import suppress

from fleet_simulator import OTHER_SIGNER, SIGNER, STRANGER, Faults, World

from swapmeet.protocol import InputError


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--seeds")))


def disturb(world, backups):
    rng, hub = world.rng, world.hub
    host = rng.choice([hub, *world.devices])
    match rng.randrange(8):
        case 0 | 1:
            world.restart(host, rng.uniform(0, 30))
        case 2 | 3:
            host.is_cut_off = not host.is_cut_off
        case 4:
            hub.wall_time, hub.offset = rng.uniform(0, 4e9), hub.offset + rng.uniform(-1e5, 1e5)
        case 5:
            rng.choice(world.devices).is_full ^= True
        case 6:
            backups.append(hub.disk)
        case 7 if backups and rng.random() < 0.3:
            world.restore(rng.choice(backups))


def act(world):
    rng = world.rng
    settings = {"stages": rng.choice(["1", "1,50%", "1,2,3"]), "soak": rng.choice([0.0, 0.0, 5.0])}
    match rng.randrange(9):
        case 0 | 1 | 2:
            world.publish(**settings)
        case 3:
            world.publish("bad", **settings)
        case 4:
            world.order(rng.choice(["halt", "resume", "resume"]))
        case 5:
            world.rollback()
        case 6:
            world.trust(add=[OTHER_SIGNER])
        case 7:
            outcome = world.publish(key=STRANGER)
            assert not outcome or outcome.kind == "invalid"
        case 8 if len(world.devices) < 6:
            world.add_device()


def test_no_device_goes_wrong_and_all_converge_once_the_faults_stop(seed):
    world, backups = World(2 + seed % 3, seed), []
    rng, world.useful_patches = world.rng, 0.7
    for device in world.devices:
        device.site, device.has_damaged_base = rng.choice(["", "a", "a", "b"]), world.happens(0.2)
        world.restart(device)
    world.faults = Faults(
        *(rng.choice([0, most / 3, most]) for most in (0.3, 0.1, 0.1, 0.15, 0.05))
    )
    for _ in range(8):
        world.after(rng.uniform(0, 55), lambda: disturb(world, backups))
    while world.now < 60:
        with suppress(InputError):  # There may be nothing to roll back to.
            act(world)
        world.run(rng.uniform(0, 15))

    world.faults = Faults()
    for host in (world.hub, *world.devices):
        host.is_cut_off = host.is_full = False
        if not host.logic:
            host.start()
    world.run(45)
    if (status := world.settle()).rollout == "done" and status.release:
        world.run(60, until=lambda: min(world.numbers) >= status.release)
        is_held = world.hub.logic.state.latest.is_held  # A restored hub may find no copy.
        is_still_due = (world.status.release, world.status.rollout) == (status.release, "done")
        assert min(world.numbers) >= status.release or not is_held or not is_still_due

    highest = max(world.numbers)
    assert world.publish(key=SIGNER).kind == "accepted"
    status = world.settle()
    assert (status.rollout, status.updated) == ("done", len(world.devices)), status
    assert set(world.numbers) == {status.release} and status.release > highest
