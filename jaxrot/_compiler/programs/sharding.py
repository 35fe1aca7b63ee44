"""Running on every device of a mesh, and loops that also run inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, auto_axes, get_abstract_mesh

T = TypeVar("T")


def varying_axes(*trees: object) -> set[Any]:
    """The axes of a `shard_map` along which any of the arrays differs between the devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return set()
    return set().union(*(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(trees)))


def varying(carry: T, *sources: object, everywhere: bool = False) -> T:
    """The first carry of a loop, marked as varying over the devices wherever its sources do."""
    if not (manual := jax.sharding.get_abstract_mesh().manual_axes):
        return carry
    wanted = set(manual) if everywhere else varying_axes(carry, sources)

    def mark(x: Any) -> Any:
        missing = tuple(wanted - varying_axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(mark, carry)


def _placing(mesh: Mesh) -> tuple[Mesh, Callable[[Any, NamedSharding], Any]]:
    """The mesh to use, and how to put an array on it."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return mesh, jax.reshard
    # Explicit axes would get into the types of results, which the caller never asked for.
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return automatic, lax.with_sharding_constraint


def map_items(function: Callable[..., T], mesh: Mesh | None, *items: Any) -> T:
    """`vmap`, with the items shared between the devices, and the results whole on each."""
    if mesh is None:
        return jax.vmap(function)(*items)
    (mesh, place), count = _placing(mesh), len(jax.tree.leaves(items)[0])
    filled = np.minimum(np.arange(count + -count % mesh.size), count - 1)
    items = jax.tree.map(lambda x: jnp.asarray(x)[filled], items)
    results = jax.vmap(function)(*place(items, NamedSharding(mesh, PartitionSpec(mesh.axis_names))))
    return jax.tree.map(lambda y: y[:count], place(results, NamedSharding(mesh, PartitionSpec())))


def on_every_device(function: Callable[[Array], T], mesh: Mesh) -> T:
    """`function` of each device's number, stacked, and whole on every device."""
    mesh, place = _placing(mesh)
    spec = PartitionSpec(mesh.axis_names)
    numbers = place(jnp.arange(mesh.size), NamedSharding(mesh, spec))
    mapped: Any = jax.vmap(function)
    # `shard_map` lets each device run its own loops, but cannot close over arrays on a mesh.
    read = jax.make_jaxpr(function)(0).consts
    if all(jax.typeof(x).sharding.mesh.empty for x in read):
        mapped = jax.shard_map(
            lambda k: jax.tree.map(lambda y: y[None], function(k[0])),
            mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False,
        )  # fmt: skip
    return place(mapped(numbers), NamedSharding(mesh, PartitionSpec()))


def from_first_device(tree: T, mesh: Mesh) -> T:
    """The first device's copy of arrays that all hold whole, but may have rounded differently."""

    def share(x: Array) -> Array:
        own = jnp.where(lax.axis_index(mesh.axis_names) == 0, x, jnp.zeros_like(x))
        # Adding zeros is exact in any order.
        total: Array = lax.psum(own.astype(np.int32) if x.dtype == bool else own, mesh.axis_names)
        return total.astype(x.dtype)

    whole = PartitionSpec()
    return jax.shard_map(
        lambda tree: jax.tree.map(share, tree),
        mesh=_placing(mesh)[0], in_specs=whole, out_specs=whole,
    )(tree)  # fmt: skip


def replicated(x: Any) -> Any:
    """An explicitly sharded array as a whole copy on each device. Any other as it is."""
    sharding = jax.typeof(x).sharding
    return jax.reshard(x, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else x


def with_automatic_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function whose gathers, loops and sums cannot each be given an explicit sharding.

    A result keeps the sharding of a leading axis that it shares with an argument.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
    meshes = [get_abstract_mesh(), *(x.sharding.mesh for x in types)]
    if (mesh := next((m for m in meshes if m.explicit_axes), None)) is None:
        return function(*arguments)
    # Nothing says which axis of a result is which, so they are matched by length.
    leading = {x.shape[0]: x.sharding.spec[0] for x in types if x.ndim and x.sharding.spec[0]}
    unsharded = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    with jax.sharding.use_abstract_mesh(mesh):
        placed = jax.tree.map(
            lambda y: PartitionSpec(*map(leading.get, y.shape[:1])),
            jax.eval_shape(function, *jax.tree.unflatten(jax.tree.structure(arguments), unsharded)),
        )
        result: T = auto_axes(function, out_sharding=placed)(*arguments)
    return result
