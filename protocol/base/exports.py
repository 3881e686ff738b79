"""Public names that are imported only when they are first used."""

import importlib
from collections.abc import Callable


def on_first_use(package: str, **modules: str) -> Callable[[str], object]:
    """A package's `__getattr__`. For each name, `modules` has the one in it that defines that."""

    def find(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{modules[name]}", package), name)

    return find
