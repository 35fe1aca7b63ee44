"""Derivatives in some leaves of a pytree, with the other leaves held constant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax

X = TypeVar("X")
Y = TypeVar("Y")
ByPlace = dict[int, Any]
"""Some leaves of a tree, each under its place in `jax.tree.leaves`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Wanted:
    """Marks a leaf for `partial_vjp`. It holds no array, so a tree of marks is static."""


def restricted(
    function: Callable[[X], Y], inputs: X, marks: object
) -> tuple[Callable[[ByPlace], Y], ByPlace, ByPlace]:
    """The function of only those leaves whose mark is not None, those leaves, and their marks."""
    leaves, structure = jax.tree.flatten(inputs)
    each = cast(Any, structure).flatten_up_to(marks)
    marked = {k: mark for k, mark in enumerate(each) if mark is not None}

    def of_moving(moving: ByPlace) -> Y:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values()))

    return of_moving, {k: leaves[k] for k in marked}, marked


def partial_jvp(function: Callable[[X], Y], inputs: X, tangents: object) -> tuple[Y, Y]:
    """`jax.jvp` in those leaves whose tangent is not None."""
    of_moving, moving, changes = restricted(function, inputs, tangents)
    return jax.jvp(of_moving, (moving,), (changes,))


def partial_vjp(function: Callable[[X], Y], inputs: X, wanted: X, cotangent: Y) -> X:
    """The cotangents of the inputs where `wanted` has a `Wanted`, and None where it has None."""
    of_moving, moving, _ = restricted(function, inputs, wanted)
    (found,) = jax.vjp(of_moving, moving)[1](cotangent)
    leaves, structure = jax.tree.flatten(inputs)
    return jax.tree.unflatten(structure, map(found.get, range(len(leaves))))
