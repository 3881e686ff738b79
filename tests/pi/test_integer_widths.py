"""From NumPy 2.3 on, its counts have only 32 bits on a 32-bit system. Debian 13's is too old to
show that under qemu, so the source is searched for counts that are made into bytes as they are."""

import ast
import re

import pytest
from debian import PROJECT, ROOT

pytestmark = pytest.mark.pi

COUNTS = {"argmax", "argmin", "count_nonzero", "flatnonzero", "searchsorted", "sum"}


def narrow_products(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            for count, unit in ((node.left, node.right), (node.right, node.left)):
                is_count = isinstance(count, ast.Call) and getattr(count.func, "attr", "") in COUNTS
                if is_count and re.search("(?i)size|bytes", ast.unparse(unit)):
                    yield ast.unparse(node)


def test_no_count_of_numpys_is_multiplied_by_a_size_without_being_widened():
    assert len([*narrow_products("np.count_nonzero(a) * size, int(a.sum()) * size")]) == 1
    folders = [
        ROOT.joinpath(*name.split(".")[1:]) for name in PROJECT["tool"]["setuptools"]["packages"]
    ]
    paths = [path for folder in folders for path in folder.glob("*.py")]
    assert [text for path in paths for text in narrow_products(path.read_bytes())] == []
