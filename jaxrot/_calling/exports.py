"""Taking the public types out of a process: in a serialised `jax.export`, or as copies.

An export is stored data, so it names jaxrot's code by the public module and not by the file.
"""

import importlib
import json
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")
Code = TypeVar("Code", bound=Callable[..., Any])

_RESIDUALS: dict[tuple[str, str], Any] = {}
"""The residuals that are not public, under their stored names."""

# Version 1 of the format had these under other names.
_VERSION_1 = {
    ("jaxrot.factorgraph", "Offset"): {"module": "jaxrot.factorgraph", "name": "Between"},
    ("jaxrot.imu", "_Residual"): {"module": "jaxrot.imu", "name": "Inertial"},
    ("jaxrot.imu", "_residual"): {
        "instance": {"module": "jaxrot.imu", "name": "Inertial"},
        "fields": [],
    },
}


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


def _lasting(module: str) -> str:
    """One of our public modules for any file inside it. Version 1 stored the file itself."""
    return ".".join(module.split(".")[:2]) if module.startswith("jaxrot.") else module


def exportable_residual(residual: Code) -> Code:
    """Let a stored factor find a residual that is not public. Its name must then never change."""
    _RESIDUALS[_lasting(residual.__module__), residual.__qualname__] = residual
    return residual


def _encoded(x: Any) -> dict[str, object]:
    """The static part of a pytree as JSON. Tuples are lists, and all else has a tag."""
    if isinstance(x, bytes):
        return {"bytes": x.hex()}
    if isinstance(x, ModuleType):
        return {"module": x.__name__}
    if isinstance(x, HoldsGroups):
        return {"instance": _encoded(type(x)), "fields": tuple(vars(x).values())}
    if callable(x) and "<" not in getattr(x, "__qualname__", "<"):
        return {"module": _lasting(x.__module__), "name": x.__qualname__}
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
    path, name = key = _lasting(x["module"]), x.get("name", "")
    if key in _VERSION_1:
        return _decoded(_VERSION_1[key])
    module = importlib.import_module(path) if path.startswith("jaxrot.") else sys.modules[path]
    return _RESIDUALS.get(key) or (getattr(module, name) if name else module)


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
