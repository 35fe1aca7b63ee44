"""Trees of joints, such as skeletons and robot arms, in any group with vector tangents.

`parents` is static. It has each joint's parent, or −1 for a root, in any order. Elements have shape
(..., joints, *element). The program is the same size for any number of joints.

>>> from jaxrot import kinematics, so2
>>> world = kinematics.forward(so2, [-1, 0, 0], so2.from_angle([1, 1, -2]))
>>> print(so2.to_angle(world).round(4))
[ 1.  2. -1.]
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot import quat_pose, se2, se3, sim3
from jaxrot._calling.arrays import ArrayLike, Unbatched, batch_shapes, element_shape
from jaxrot._calling.errors import BadArgument, static_int
from jaxrot._calling.numerical import Static, numerical
from jaxrot._calling.unrounded import Digits, any_length, as_digits, positions
from jaxrot._compiler.context import by_platform, has_fixed_layout, is_traced, scan
from jaxrot._families import AS_MATRICES
from jaxrot._kernels import poses, rigid
from jaxrot.group import Group

__all__ = ["forward", "relative"]

# With a larger batch, one joint at a time has work enough: for a CPU's vectors, and for a GPU to
# outlast its launches.
_MOST_DOUBLED_ON_CPU, _MOST_DOUBLED_ON_GPU = 16, 2**16


def _as_tuple(parents: ArrayLike) -> tuple[int, ...]:
    if is_traced(parents) or np.ndim(parents) != 1:
        raise BadArgument("parents", "be a static list of integers", repr(parents), TypeError)
    return tuple(static_int("parents", parent) for parent in np.asarray(parents).tolist())


def _parents_first(parents: Sequence[int]) -> list[int]:
    children = defaultdict(list)
    for joint, parent in enumerate(parents):
        if not -1 <= parent < len(parents):
            raise BadArgument(
                "parents", f"be from −1 to {len(parents) - 1}", f"{parent} for joint {joint}"
            )
        children[parent].append(joint)
    order = list(children[-1])
    for joint in order:  # The list grows as it is read.
        order += children[joint]
    if len(order) < len(parents):
        stranded = min(set(range(len(parents))) - set(order))
        raise BadArgument("parents", "lead to a root", f"a cycle above joint {stranded}")
    return order


def _by_joint(
    group: Group, parents: Sequence[int], name: str, elements: ArrayLike
) -> tuple[Array, int]:
    """The elements with the joints first and an identity after them, and the axis they were on."""
    g = jnp.asarray(elements)
    axis = len(batch_shapes({name: g}, {name: (len(parents), *element_shape(group))})[name])
    g = jnp.moveaxis(g, axis, 0)
    return jnp.concatenate([g, group.identity((1, *g.shape[1 : axis + 1]), g.dtype)]), axis


def _joints_back(group: Group, g: Array, axis: int) -> Array:
    """The result, with the joints on the axis that they came on."""
    g = jnp.moveaxis(g, 0, axis)
    return any_length(g) if group in AS_MATRICES else g


def _one_by_one(
    group: Group, order: NDArray[np.int32], above: NDArray[np.int32], g: Array
) -> Array:
    """In place: a joint is still local when its turn comes, and its parent no longer."""

    def place(g: Array, pair: Array) -> tuple[Array, None]:
        own, parent = (lax.dynamic_index_in_dim(g, k, 0, False) for k in pair)
        return lax.dynamic_update_index_in_dim(g, group.compose(parent, own), pair[0], 0), None

    return scan(place, g, jnp.asarray(np.c_[order, above[order]]))[0]


def _by_doubling(group: Group, above: NDArray[np.int32], g: Array) -> Array:
    """Each round doubles the stretch of ancestors that every joint has taken in."""
    rounds = []
    while (above < len(above) - 1).any():
        rounds.append(above)
        above = above[above]
    table = jnp.asarray(np.array(rounds, np.int32).reshape(-1, len(above)))

    # Redoing a round for the gradient is quicker than saving each of its components.
    @partial(jax.checkpoint, prevent_cse=False)
    def double(g: Array, k: Array) -> tuple[Array, None]:
        return group.compose(g.at[k].get(mode="promise_in_bounds"), g), None

    return scan(double, g, table)[0]


@numerical(local=Unbatched(), parents=Static(_as_tuple))
def forward(group: Group, parents: Sequence[int], local: ArrayLike) -> Array:
    """World elements from local ones: world[j] = world[parents[j]]·local[j].

    Shapes: `local (..., joints, *element) → (..., joints, *element)`
    """
    order = np.array(_parents_first(parents), np.int32)
    g, axis = _by_joint(group, parents, "local", local)
    above = np.array([*parents, -1], np.int32) % (len(parents) + 1)
    batch = math.prod(g.shape[1 : axis + 1]) if has_fixed_layout(g) else math.inf
    doubling = partial(_by_doubling, group, above)
    one_by_one = partial(_one_by_one, group, order, above)
    world = by_platform(
        g,
        cpu=doubling if batch <= _MOST_DOUBLED_ON_CPU else one_by_one,
        default=doubling if batch <= _MOST_DOUBLED_ON_GPU else one_by_one,
    )
    return _joints_back(group, world[:-1], axis)


@numerical(world=positions(Unbatched()), parents=Static(_as_tuple))
def relative(group: Group, parents: Sequence[int], world: ArrayLike) -> Array:
    """The inverse of `forward`: local[j] = world[parents[j]]⁻¹·world[j].

    Shapes: `world (..., joints, *element) → (..., joints, *element)`
    """
    _parents_first(parents)
    parts = [_by_joint(group, parents, "world", part) for part in as_digits(world).parts]
    joints, axis = Digits(tuple(part for part, _ in parts)), parts[0][1]
    g, above = joints[:-1], joints[np.array(parents, np.int32)]
    if group is se2 or group is se3:
        return _joints_back(group, rigid.relative(g, above), axis)
    if group is quat_pose:
        return _joints_back(group, poses.relative(g, above), axis)
    child, parent = g.rounded, above.rounded
    if group is sim3:  # With the origin at the parent, so that nothing large has to cancel.
        child = rigid.write(rigid.read(child)[0], rigid.offset(g, above))
        parent = parent.at[..., :3, 3].set(0)
    return _joints_back(group, group.compose(group.inverse(parent), child), axis)
