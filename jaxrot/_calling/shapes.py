"""The shapes of items and of batches."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxrot._calling.errors import BadArgument, static_int

Shape: TypeAlias = Sequence[int] | int

ItemShape: TypeAlias = tuple[int | str, ...]
"""The last axes of an argument. A name is a size that all arguments must agree on.

The name "n" is the dimension of SO(n), which is at least 2.
"""


class Unbatched(tuple[int | str, ...]):
    """An item shape whose leading axes the function interprets itself."""


class Constants(tuple[int | str, ...]):
    """An item shape for an argument that takes on the dtype of the others."""


class Complex(tuple[int | str, ...]):
    """An item shape whose entries may be complex."""


class Times(Unbatched):
    """An argument that keeps all its digits. The function receives it as a `Clock`."""


def as_shape(shape: object) -> tuple[Any, ...]:
    """A `shape` argument as a tuple of integers, or of the symbolic sizes of an export."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(
        n if jax.export.is_symbolic_dim(n) else static_int("shape", n, minimum=0) for n in sizes
    )


def refuse_symbolic(argument: str, tree: object) -> None:
    for x in jax.tree.leaves(tree):
        shape = getattr(x, "shape", ())
        if any(map(jax.export.is_symbolic_dim, shape)):
            expected = "have fixed sizes. Pad it with items of zero information"
            raise BadArgument(argument, expected, f"the symbolic shape {shape}")


def batch_axis(axis: object, shape: tuple[int, ...], item_rank: int, name: str = "") -> int:
    """`axis`, counted as NumPy counts it, as the index of a batch axis of `shape`."""
    index = static_int("axis", axis)
    index += len(shape) if index < 0 else 0
    if not 0 <= index < len(shape) - item_rank:
        array = f"`{name}`, of shape {shape}" if name else f"shape {shape}"
        raise BadArgument("axis", f"be a batch axis of {array}, not an item's own", axis)
    return index


def not_square(shape: tuple[int, ...]) -> str:
    """For an error, a shape that came in place of square matrices, with its cure if it has one."""
    return f"{shape}. `se3.from_3x4` makes a pose of [R, t]" if shape[-2:] == (3, 4) else f"{shape}"


def batch_shapes(
    arrays: Mapping[str, Any], items: Mapping[str, ItemShape]
) -> dict[str, tuple[int, ...]]:
    """Check each array's last axes, and that the axes before them broadcast. Return those."""
    named: dict[int | str, int] = {}
    batches: dict[str, tuple[int, ...]] = {}
    for name, item in items.items():
        if name not in arrays:
            continue
        shape = arrays[name].shape
        wanted = ", ".join(["...", *(str(named.get(size, size)) for size in item)])
        rank = len(shape) - len(item)
        # The first array that has a named size decides it for the others.
        if rank < 0 or any(
            actual != (named.setdefault(size, actual) if isinstance(size, str) else size)
            for size, actual in zip(item, shape[rank:], strict=True)
        ):
            got = not_square(shape) if item[-2:-1] == item[-1:] else shape
            raise BadArgument(name, f"have shape ({wanted})", got)
        if named.get("n", 2) < 2:
            raise BadArgument(name, f"have shape ({wanted}) with n ≥ 2", shape)
        if isinstance(item, Unbatched):
            continue
        try:
            jnp.broadcast_shapes(shape[:rank], *batches.values())
        except ValueError:
            others = " and ".join(f"`{other}`'s {batch}" for other, batch in batches.items())
            expected = f"have batch axes that broadcast with {others}"
            raise BadArgument(name, expected, f"{shape[:rank]} in shape {shape}") from None
        batches[name] = shape[:rank]
    return batches


def align_ranks(arrays: Mapping[str, Any], items: Mapping[str, ItemShape]) -> dict[str, Any]:
    """Check the arrays, and give them one batch rank, so that nothing is promoted implicitly."""
    batches = batch_shapes(arrays, items)
    rank = max(map(len, batches.values()), default=0)
    return {
        name: x[(None,) * (rank - len(batches[name]))] if name in batches else x
        for name, x in arrays.items()
    }


@lru_cache(64)
def _result_shape(function: Callable[[], Any]) -> tuple[int, ...]:
    return tuple(jax.eval_shape(function).shape)


def element_shape(group: Any, name: str = "group") -> tuple[int, ...]:
    """The shape of one element, such as (3, 3) for `so3`. It refuses what is not a group."""
    if not all(hasattr(group, x) for x in ("identity", "adjoint", "plus", "minus")):
        raise BadArgument(name, "be a group module with vector tangents", repr(group), TypeError)
    return _result_shape(group.identity)


@lru_cache(64)
def velocity_shape(group: Any) -> tuple[int, ...]:
    """The shape of one tangent, such as (3,) for `so3`. It refuses what is not a group."""
    # From the adjoint, which is much quicker to trace than the logarithm.
    element = jax.ShapeDtypeStruct(element_shape(group), jnp.float32)
    return tuple(jax.eval_shape(group.adjoint, element).shape[:-1])
