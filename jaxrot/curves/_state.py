"""The state of a flow, which is a pytree of group elements and ordinary arrays."""

import contextlib
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import as_array, common_dtype, working_dtype
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import spread_prefix
from jaxrot._calling.shapes import batch_shapes, element_shape
from jaxrot._compiler.sharding import varying


class Leaf(NamedTuple):
    """What stays fixed about one array of the state."""

    group: Any
    """None for an ordinary array."""
    batch_rank: int
    """How many axes come before that of the times."""
    tangent: tuple[int, ...]
    """The shape of its velocity."""


def _is_one_array(x: object) -> bool:
    is_list = isinstance(x, list) and all(isinstance(n, Real) for n in jax.tree.leaves(x))
    return is_list or hasattr(x, "__jax_array__")


def _flatten(group: Any, start: Any) -> tuple[list[Any], Any]:
    if isinstance(start, list | tuple) and jax.tree_util.all_leaves([group]):
        # One group reads a list of equal shapes as a batch, as its own functions do.
        with contextlib.suppress(BadArgument):
            as_array("start", start)
            return [start], jax.tree.structure(0)
    return jax.tree.flatten(start, is_leaf=_is_one_array)


class State(NamedTuple):
    """A checked start. Its arrays are in the dtype to compute in, and `dtype` is the result's."""

    tree: Any
    leaves: tuple[Leaf, ...]
    dtype: Any

    @classmethod
    def of(cls, group: Any, start: Any) -> "State":
        given, structure = _flatten(group, start)
        if not given:
            raise BadArgument("start", "hold at least one array", repr(start))
        outline = structure.unflatten(range(len(given)))
        groups = [part.value for part in spread_prefix("group", group, outline, "`start`")]
        names = [part.name for part in spread_prefix("start", None, outline)]
        numbers = list(map(as_array, names, given))
        dtype = common_dtype([x.dtype for x, typed in numbers if typed])
        arrays = [
            varying(jnp.asarray(x, working_dtype(dtype)), everywhere=True) for x, _ in numbers
        ]
        batches = {
            k: batch_shapes({name: x}, {name: element_shape(g)})[name]
            for k, (g, name, x) in enumerate(zip(groups, names, arrays, strict=True))
            if g is not None
        }
        shared_rank = min(map(len, batches.values()), default=0)

        def leaf(k: int, g: Any, x: Array) -> Leaf:
            if g is None:
                return Leaf(None, min(shared_rank, x.ndim), x.shape)
            return Leaf(g, len(batches[k]), (*batches[k], jax.eval_shape(g.adjoint, x).shape[-1]))

        leaves = tuple(map(leaf, range(len(arrays)), groups, arrays))
        return cls(structure.unflatten(arrays), leaves, dtype)

    def velocities(self, given: Any) -> list[Array]:
        """What `velocity` gave, as a whole tangent for each leaf."""
        parts, found = spread_prefix("velocity", given, self.tree, "`start`"), []
        for (value, is_own, name), leaf in zip(parts, self.leaves, strict=True):
            expected = f"give an array of shape {leaf.tangent}"
            if not is_own or value is None:
                raise BadArgument(name, expected, "None" if is_own else "one value for its branch")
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
