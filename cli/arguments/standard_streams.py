"""Standard input and output as content, for a PATH of `-`."""

import os
import sys
from io import FileIO

from ...protocol.errors import InputError


def standard_input() -> FileIO:
    if not sys.__stdin__:
        raise InputError("- means standard input, which is closed")
    if os.isatty(0):
        raise InputError("- means standard input, which is a terminal; pipe the content in")
    return FileIO(0, closefd=False)


def take_standard_output() -> FileIO:
    """From then on, whatever is printed goes to standard error."""
    if not sys.__stdout__:
        raise InputError("- means standard output, which is closed")
    if os.isatty(1):
        raise InputError("- means standard output, which is a terminal; add a pipe, or give a PATH")
    stream = FileIO(os.dup(1), "w")
    os.dup2(sys.stderr.fileno(), 1)
    return stream
