"""Exported programs name a class by its private module. These are the earlier ones."""

import importlib
import sys
from functools import partial
from types import ModuleType

_MOVED = {
    "jaxrot.factorgraph._offset": {"Offset": "jaxrot.factorgraph._between.Between"},
}


def _find(moved: dict[str, str], name: str) -> object:
    if name not in moved:
        raise AttributeError(name)
    module, _, name = moved[name].rpartition(".")
    return getattr(importlib.import_module(module), name)


for _old, _moved in _MOVED.items():
    sys.modules[_old] = ModuleType(_old)
    vars(sys.modules[_old]).update(__getattr__=partial(_find, _moved))
