"""`python tests/support/fuzz.py CHECK SECONDS` runs one check under atheris.

The checks are in `parsers.py` and `patching.py`. Given a file in place of SECONDS, it runs just
that input.
"""

import gc
import sys
from pathlib import Path
from types import FunctionType

import atheris

with atheris.instrument_imports(include=["wsproto"]):
    import parsers
    import patching


def instrument(package):
    """atheris's hook on imports does not see the modules of an editable installation."""
    functions = [
        each
        for each in gc.get_objects()
        if isinstance(each, FunctionType) and each.__globals__.get("__package__") == package
    ]
    assert functions
    for function in functions:
        atheris.instrument_func(function)


def target(name):
    """Its check, its samples, and the package that it reaches."""
    if name == "patch":
        return patching.check_patch, patching.SAMPLES, "swapmeet.fleet.patches"
    samples = [b"\x02" + sample + sample for sample in parsers.SAMPLES]
    return parsers.CHECKS[name], samples, "swapmeet.protocol.transport.mqtt"


def main(name, seconds_or_file):
    check, samples, package = target(name)
    corpus = Path(__file__).parents[2] / "out/fuzz" / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples):
        (corpus / f"sample-{number}").write_bytes(sample)
    options = ["-max_len=512", "-timeout=30", "-verbosity=0", "-print_final_stats=1"]
    if seconds_or_file.isdigit():
        seconds = max(1, int(seconds_or_file))  # To libFuzzer, 0 is for ever.
        options += [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", str(corpus)]
    else:
        options.append(seconds_or_file)
    instrument(package)
    atheris.Setup([sys.argv[0], *options], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
