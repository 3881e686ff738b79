import numpy as np
import pytest

from swapmeet.lab import scatter
from swapmeet.lab.patterns import Pattern
from swapmeet.protocol import InputError


def known(text, peers=4, blocks=4000, seed=0):
    return Pattern.parse(text).known(peers, blocks, np.random.default_rng(seed))


@pytest.mark.parametrize("text", ["random:1", "burst:0.9", "stripes", "uneven:0.9-1", "truncated"])
@pytest.mark.parametrize(("peers", "blocks"), [(1, 9), (3, 0), (3, 1), (20, 7)])
def test_the_peers_always_hold_the_file_between_them(text, peers, blocks):
    assert known(text, peers, blocks).any(axis=0).tolist() == [True] * blocks


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        ("random:20%", [0.2] * 4),
        ("burst:0.1", [0.1] * 4),
        ("stripes", [0.25] * 4),
        ("uneven:0-0.6", [0, 0.2, 0.4, 0.6]),
        ("source", [0, 1, 1, 1]),
    ],
)
def test_each_peer_lacks_its_share(text, lost):
    assert 1 - known(text).mean(axis=1) == pytest.approx(lost, abs=0.025)


def test_a_truncated_copy_is_a_prefix():
    assert (np.diff(known("truncated").astype(int)) <= 0).all()


def test_the_seed_decides():
    assert (known("random:0.2") == known("random:0.2")).all()
    assert (known("random:0.2") != known("random:0.2", seed=1)).any()


@pytest.mark.parametrize(
    "text", ["", "random", "random:2", "random:nan", "stripes:1", "uneven:1-0"]
)
def test_a_bad_pattern_is_quoted(text):
    with pytest.raises(InputError, match=repr(text)):
        Pattern.parse(text)


def test_copies_of_a_private_file_are_in_private_folders(tmp_path):
    (file := tmp_path / "file").write_bytes(b"secret" * 1000)
    file.chmod(0o600)
    _, paths = scatter(file, tmp_path / "copies", peers=2)
    assert [path.parent.stat().st_mode & 0o077 for path in paths.values()] == [0, 0]
