import pytest
from scenes import KIB, random_bytes

from swapmeet.protocol import Manifest


@pytest.mark.parametrize("suffix", ["", ".swapmeet-coded"])
def test_one_folder_per_peer_and_nothing_is_overwritten(swapmeet, tmp_path, suffix):
    (file := tmp_path / "file").write_bytes(random_bytes(50 * KIB))
    words = ["scatter", "file", "out", "--peers", 2, *["--coded"] * bool(suffix)]
    assert swapmeet(*words, cwd=tmp_path).exits(0).stdout == "out/peer1/file\nout/peer2/file\n"
    written = {path: path.read_bytes() for path in tmp_path.glob("out/*/*")}
    assert sorted(written) == [tmp_path / f"out/peer{n}/file{suffix}" for n in (1, 2)]
    assert Manifest.load(tmp_path / "out/file.manifest") == Manifest.of_file(file)

    assert "is not empty" in swapmeet(*words, "--seed", 1, cwd=tmp_path).exits(2).stderr
    assert written == {path: path.read_bytes() for path in written}
