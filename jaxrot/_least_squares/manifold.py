"""A pytree of parameters as one manifold, with a pytree of vectors as its tangent."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import quat, quat_pose, sim3, so2, so3, son
from jaxrot._backend import Backend, Floats, magnitude
from jaxrot._calling.arrays import (
    AnyArray,
    Tree,
    as_array,
    batch_shapes,
    element_shape,
    velocity_shape,
)
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import leaf_names, spread_prefix
from jaxrot._compiler.fusion.layout import hint
from jaxrot._compiler.fusion.loops import stored
from jaxrot._compiler.programs.retyping import Retyping
from jaxrot._compiler.programs.sharding import varying
from jaxrot._families import POSE_GROUPS, AnyGroup, Groups
from jaxrot.group import Group


class Space(Hashable, Protocol):
    """What a solver asks of a variable's group. Every `Group` is one."""

    def log(self, g: AnyArray, /) -> Array: ...
    def plus(self, g: AnyArray, v: AnyArray, /) -> Array: ...
    def minus(self, a: AnyArray, b: AnyArray, /) -> Array: ...
    def project(self, x: AnyArray, /) -> Array: ...


class _Ordinary:
    """Arrays under addition."""

    log = project = staticmethod(lambda x: x)
    plus = staticmethod(lambda x, v: x + v)
    minus = staticmethod(lambda x, y: x - y)


class _Coordinates:
    """SO(n) with vectors as tangents, so that a step means what it does in `so3`."""

    log = staticmethod(lambda g: son.vee(son.log(g)))
    plus = staticmethod(lambda g, v: son.plus(g, son.hat(v)))
    minus = staticmethod(lambda a, b: son.vee(son.minus(a, b)))
    project = staticmethod(son.project)


ORDINARY: Space = _Ordinary()
_COORDINATES: Space = _Coordinates()


@dataclass(frozen=True)
class _UsersGroup:
    """Its code runs in the user's mode, like a residual's."""

    group: Group
    retyping: Retyping

    def __getattr__(self, name: str) -> Any:
        if name not in vars(Group) or name.startswith("_"):
            raise AttributeError(name)
        return partial(self.retyping.call, getattr(self.group, name))


def is_ours(group: AnyGroup) -> bool:
    return group in (None, so2, so3, son, quat, quat_pose, *POSE_GROUPS)


def in_solver(space: Space, retyping: Retyping) -> Space:
    """The space as a solver may call it."""
    is_safe = is_ours(group_of(space)) or retyping.source == retyping.target
    return space if is_safe else _UsersGroup(group_of(space), retyping)


def space_of(group: object, name: str = "groups") -> Space:
    if group is None or group is son:
        return ORDINARY if group is None else _COORDINATES
    if not (isinstance(group, Group) and isinstance(group, Hashable)):
        raise BadArgument(name, "hold group modules or None", repr(group), TypeError)
    return group


def item_rank(space: Space) -> int:
    """How many axes one element has."""
    group = group_of(space)
    return 0 if group is None else 2 if group is son else len(element_shape(group))


def item_shape(space: Space, shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of one element, which an array of this shape has to end in."""
    group = group_of(space)
    return () if group is None else shape[-1:] * 2 if group is son else element_shape(group)


def group_of(space: Space) -> Any:
    """The inverse of `space_of` and `in_solver`."""
    if isinstance(space, _UsersGroup):
        return space.group
    return {ORDINARY: None, _COORDINATES: son}.get(space, space)


@lru_cache(256)
def tangent_shape(space: Space, item: tuple[int, ...]) -> tuple[int, ...]:
    if space is ORDINARY:
        return item
    if space is _COORDINATES:
        return tuple(jax.eval_shape(space.log, jax.ShapeDtypeStruct(item, np.float32)).shape)
    return velocity_shape(group_of(space))


@dataclass(frozen=True)
class Manifold:
    spaces: tuple[Space, ...]

    @classmethod
    def of(cls, groups: Groups, params: Tree, argument: str = "params") -> "Manifold":
        """It refuses a leaf that is not shaped as the elements of its group are."""
        spaces = tuple(space_of(x.value, x.name) for x in spread_prefix("groups", groups, params))
        leaves = zip(leaf_names(argument, params), jax.tree.leaves(params), spaces, strict=True)
        for name, x, space in leaves:
            if (group := group_of(space)) is not None:
                item = ("n", "n") if group is son else element_shape(group)
                batch_shapes({name: as_array(name, x)[0]}, {name: item})
        return cls(spaces)

    def _map(self, function: Callable[..., Any], params: Tree, *trees: Tree) -> Tree:
        spaces = iter(self.spaces)
        return jax.tree.map(lambda *leaves: function(next(spaces), *leaves), params, *trees)

    def log(self, params: Tree) -> Tree:
        return self._map(lambda space, g: space.log(g), params)

    def zeros(self, params: Tree) -> Tree:
        shapes = self._map(lambda space, g: jax.eval_shape(space.log, g), params)
        return varying(jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes), params)

    def pull_back(self, params: Tree, gradient: Tree) -> Tree:
        """The gradient in the tangent, from that in the raw entries."""

        def pull(space: Space, g: Array, zero: Array, raw: Array) -> Array:
            if space is ORDINARY:
                return raw
            return jax.vjp(lambda v: space.plus(g, v), zero)[1](jnp.asarray(raw, zero.dtype))[0]

        return self._map(pull, params, self.zeros(params), gradient)

    def difference(self, params: Tree, tangent: Tree) -> Tree:
        """What to add to the raw entries to move by `tangent`, and to undo earlier rounding."""

        def change(space: Space, g: Array, v: Array) -> Array:
            if space is ORDINARY:
                return v
            # A frozen leaf stays exactly as it is.
            change = jnp.where(jnp.any(v != 0), space.project(space.plus(g, v)) - g, 0)
            # Rounded once, so that all who add it agree on which side of a half turn they are.
            return hint(change, stored)

        return self._map(change, params, tangent)

    def at(self, params: Tree, origin: Tree, coordinates: Tree) -> Tree:
        """The parameters at `coordinates`, in the chart that gives `params` those of `origin`."""

        def place(space: Space, g: Array, x0: Array, x: Array) -> Array:
            return x if space is ORDINARY else space.plus(g, x - x0)

        return self._map(place, params, origin, coordinates)


def magnitudes(backend: Backend, space: Space, g: Floats, shape: tuple[int, ...]) -> Floats:
    """For each entry of a tangent of this shape, the size of the numbers it is rounded into."""
    if space is ORDINARY:
        return magnitude(g)
    xp = backend.xp
    if space not in (*POSE_GROUPS, quat_pose):
        return xp.ones(shape, g.dtype)
    t = g[..., :3] if space is quat_pose else g[..., :-1, -1]
    moves = np.arange(shape[-1]) < t.shape[-1]
    reach = reduce(xp.maximum, (magnitude(t[..., k, None]) for k in range(t.shape[-1])))
    if space is sim3:  # Its steps are in units of its scale.
        reach = reach / magnitude(g[..., :3, 0]).max(axis=-1, keepdims=True)
    return xp.where(np.broadcast_to(moves, shape), reach, 1)
