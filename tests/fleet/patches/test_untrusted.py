"""Nobody signs a patch, so its reader believes nothing that it says."""

import random
import tracemalloc

import pytest
from patching import BASE, SAMPLES, SIZE, by_hand, check_patch, literally, read_by_hand
from scenes import MIB

from swapmeet.fleet.patches import format
from swapmeet.fleet.patches.content import Outline
from swapmeet.fleet.patches.format import Instruction, PatchError, Segment
from swapmeet.fleet.patches.literals import compress

HUGE = 1 << 36
BOMB = compress(bytes(40 * MIB), b"")


def segment(*instructions, references=(), literals=b""):
    return Segment([Instruction(*each) for each in instructions], list(references), literals)


FAULTS = {
    "is not one of swapmeet's": [b"", b"x" * 100],
    "has format 2; upgrade": [format.MARK + format.encode(2)],
    "too large an outline": [format.header(HUGE), format.header(-1)],
    "too long a record": [by_hand() + b"\xff" * 4],
    "block size": [by_hand(outline=Outline(size, None, b"")) for size in (-1, 0, 1, HUGE)],
    "does not make the size": [
        by_hand(segment((0, HUGE, None))),
        by_hand(segment((0, SIZE + 1, 0))),
        by_hand(segment(), segment((0, SIZE, 0))),
        by_hand(*[segment((0, 1, 0))] * SIZE),
    ],
    "past the end of its base": [
        by_hand(segment((0, SIZE, len(BASE) - SIZE + 1))),
        by_hand(segment((SIZE, 0, None), references=[(len(BASE), 1)])),
    ],
    "too large a segment": [by_hand(segment((SIZE, 0, None), references=[(0, HUGE)]))],
    "is damaged": [
        by_hand(),
        by_hand(literally(BASE[:SIZE]))[:-1],
        by_hand(segment((SIZE, 0, None), literals=BOMB)),
        by_hand(segment((SIZE, 0, None), literals=compress(b"short", b""))),
        by_hand(segment((0, SIZE, -1))),
        by_hand(segment(*[(0, 0, None)] * (format.MAX_INSTRUCTIONS + 1))),
        by_hand() + (50_000).to_bytes(4) + b"\x91" * 50_000,
        by_hand() + (6).to_bytes(4) + b"\x93\xdd\xff\xff\xff\xff",
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_patch_is_refused_before_it_costs_memory(fault):
    for patch in FAULTS[fault]:
        tracemalloc.start()
        try:
            with pytest.raises(PatchError, match=fault):
                read_by_hand(patch)
            assert tracemalloc.get_traced_memory()[1] < 3 * MIB
        finally:
            tracemalloc.stop()


def test_a_large_release_does_not_raise_the_limit_on_literals():
    outline = Outline(MIB, None, b"")
    with pytest.raises(PatchError, match="too large a segment"):
        read_by_hand(by_hand(segment((40 * MIB, 0, None), literals=BOMB), outline=outline), HUGE)


def test_the_samples_make_what_they_say():
    made = [read_by_hand(sample)[1] for sample in SAMPLES]
    assert made == [BASE[:SIZE], BASE[7:157] + bytes(50), BASE[50:150] + BASE[:100]]


def test_any_bytes_make_the_signed_size_or_are_refused():
    """A quick, seeded share of what `make fuzz` tries."""
    rng, outcomes = random.Random(0), set()
    for _ in range(3000):
        patch = bytearray(rng.choice(SAMPLES))
        for _ in range(rng.randint(1, 3)):
            patch[rng.randrange(len(format.MARK), len(patch))] = rng.randrange(256)
        outcomes.add(check_patch(bytes(patch)))
    assert outcomes == {False, True}
