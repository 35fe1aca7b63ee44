"""Taking the public types out of a process: by `pickle`, or in a serialised `jax.export`."""

import importlib
import json
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class _ModuleName(NamedTuple):
    name: str


class HoldsGroups:
    """Groups are modules, which `pickle` and `copy` refuse. So they travel by name."""

    def __getstate__(self) -> dict[str, Any]:
        return _converted(vars(self), ModuleType, lambda module: _ModuleName(module.__name__))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_converted(state, _ModuleName, lambda x: importlib.import_module(x.name)))


def _converted(fields: dict[str, Any], kind: type, convert: Callable[[Any], Any]) -> dict[str, Any]:
    def one(x: object) -> object:
        if type(x) is tuple:
            return tuple(map(one, x))
        return convert(x) if isinstance(x, kind) else x

    return {
        name: {k: one(x) for k, x in value.items()} if name == "groups" else one(value)
        for name, value in fields.items()
    }


def _encoded(x: Any) -> dict[str, object]:
    """The static part of a pytree as JSON. Tuples are lists, and all else has a tag."""
    if isinstance(x, bytes):
        return {"bytes": x.hex()}
    if isinstance(x, ModuleType):
        return {"module": x.__name__}
    if isinstance(x, HoldsGroups):
        return {"instance": _encoded(type(x)), "fields": tuple(vars(x).values())}
    if callable(x) and "<" not in getattr(x, "__qualname__", "<"):
        return {"module": x.__module__, "name": x.__qualname__}
    raise TypeError(f"{x!r} cannot be serialised. A residual needs a name in a module")


def _decoded(x: Any) -> Any:
    """The inverse of `_encoded`. A stored file may be foreign, so only jaxrot's code is run."""
    if not isinstance(x, dict):
        return tuple(map(_decoded, x)) if isinstance(x, list) else x
    if "bytes" in x:
        return bytes.fromhex(x["bytes"])
    if "instance" in x:
        cls = _decoded(x["instance"])
        if not issubclass(cls, HoldsGroups):
            raise TypeError(f"{cls} is no part of a graph")
        return cls(*_decoded(x["fields"]))
    load = importlib.import_module if x["module"].startswith("jaxrot.") else sys.modules.__getitem__
    module = load(x["module"])
    return getattr(module, x["name"]) if "name" in x else module


def _stored_name(cls: type) -> str:
    """The name in a stored program, which must stay the same if the class moves."""
    return f"jaxrot.{cls.__name__}"


def exportable_tuple(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a named tuple."""
    return jax.export.register_namedtuple_serialization(cls, serialized_name=_stored_name(cls))


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a class that is already registered as a pytree."""
    if not cls.__module__.startswith("jaxrot."):  # A user's subclass is theirs to register.
        return cls
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_stored_name(cls),
        serialize_auxdata=lambda static: json.dumps(static, default=_encoded).encode(),
        deserialize_auxdata=lambda data: _decoded(json.loads(data)),
    )
