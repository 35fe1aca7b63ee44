"""The state of a flow, which is a pytree of group elements and ordinary arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import as_array, common_dtype, working_dtype
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import leaf_names, spread_prefix
from jaxrot._calling.shapes import velocity_shape
from jaxrot._compiler.sharding import varying
from jaxrot.curves._trees import leaves_of


class Layout(NamedTuple):
    """What stays fixed about one array of the state."""

    group: Any
    """None for an ordinary array."""
    batch_rank: int
    """How many axes come before that of the times."""
    tangent: tuple[int, ...]
    """The shape of its velocity."""


class State(NamedTuple):
    """A checked start. Its arrays are in the dtype to compute in, and `dtype` is the result's."""

    tree: Any
    leaves: tuple[Layout, ...]
    dtype: Any

    @classmethod
    def of(cls, group: Any, start: Any) -> "State":
        given, structure = leaves_of(group, "start", start, counted=False)
        numbers = [as_array(x.name, x.value) for x in given]
        dtype = common_dtype([x.dtype for x, typed in numbers if typed])
        arrays = [
            varying(jnp.asarray(x, working_dtype(dtype)), everywhere=True) for x, _ in numbers
        ]
        batches = [None if x.group is None else x.batch() for x in given]
        shared_rank = min((len(batch) for batch in batches if batch is not None), default=0)
        leaves = tuple(
            Layout(None, min(shared_rank, len(x.shape)), x.shape)
            if batch is None
            else Layout(x.group, len(batch), batch + velocity_shape(x.group))
            for x, batch in zip(given, batches, strict=True)
        )
        return cls(structure.unflatten(arrays), leaves, dtype)

    def velocities(self, given: Any) -> list[Array]:
        """What `velocity` gave, as a whole tangent for each leaf."""
        parts, found = spread_prefix("velocity", given, self.tree, "`start`"), []
        for (value, is_own, name), leaf in zip(parts, self.leaves, strict=True):
            expected = f"give an array of shape {leaf.tangent}"
            if not is_own or value is None:
                got = "None" if value is None else "one value for its branch"
                raise BadArgument(name, expected, got)
            v = as_array(name, value)[0]
            if v.shape not in (leaf.tangent, leaf.tangent[leaf.batch_rank :]):
                raise BadArgument(name, expected, v.shape)
            found.append(jnp.broadcast_to(jnp.asarray(v, working_dtype(self.dtype)), leaf.tangent))
        return found

    def diffusions(self, given: Any, t: Array) -> list[Array | None]:
        """For each leaf None, or its diffusion at t with the rank of its tangent."""

        def at_t(x: Any) -> Any:
            return x(t) if callable(x) else x

        def checked(value: Any, name: str, shape: tuple[int, ...]) -> Array:
            rate = jnp.asarray(as_array(name, value)[0], t.dtype)
            sizes = zip(reversed(rate.shape), reversed(shape), strict=False)
            if rate.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
                expected = f"broadcast to the tangents' shape {shape}. For each item, use (..., 1)"
                raise BadArgument(name, expected, f"shape {rate.shape}")
            return rate[(None,) * (len(shape) - rate.ndim)]

        parts = spread_prefix("diffusion", at_t(given), self.tree, "`start`")
        return [
            None if value is None else checked(at_t(value), name, leaf.tangent)
            for (value, _, name), leaf in zip(parts, self.leaves, strict=True)
        ]


def first_carry(carry: Any) -> Any:
    """Its leaves as arrays of fixed dtypes, which a loop can keep."""

    def leaf(x: Any) -> Array:
        return varying(jnp.asarray(x, jnp.asarray(x).dtype), everywhere=True)

    return jax.tree.map(leaf, carry)


def next_carry(given: Any, carry: Any) -> Any:
    """What `velocity` gave for the carry, which must be shaped and typed as it is."""
    names, leaves = leaf_names("carry", carry), jax.tree.leaves(carry)
    structure: Any = jax.tree.structure(carry)
    if structure != jax.tree.structure(given):
        changed = set(names) ^ set(leaf_names("carry", given))
        got = f"a change at {min(changed)}" if changed else f"a {type(given).__name__}"
        raise BadArgument("velocity", "keep the structure of `carry`", got)
    for name, old, new in zip(names, leaves, map(jnp.asarray, jax.tree.leaves(given)), strict=True):
        if (new.shape, new.dtype) != (old.shape, old.dtype):
            expected = f"keep `{name}` as {old.dtype} of shape {old.shape}"
            raise BadArgument("velocity", expected, f"{new.dtype} of shape {new.shape}")
    return first_carry(given)
