"""What `install.sh` refuses before it changes anything. tests/pi runs the rest of it."""

import shutil
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/install.sh"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["invite"], "invite is not an option; usage:"),
        (["--invite"], "--invite needs a file; usage:"),
        (["--invite", "missing"], "--invite needs a file, which missing is not"),
        (["--wheel", "install.sh"], "install.sh is not a wheel of swapmeet"),
        ([], "not in a clone of swapmeet, so it needs --wheel"),
    ],
)
def test_bad_input_is_named(words, said, swapmeet, tmp_path):
    """The script is outside any clone, so that it has nothing to install even if a check fails."""
    script = shutil.copy(SCRIPT, tmp_path)
    assert said in swapmeet.start([script, *words], cwd=tmp_path).exits(2).stderr
