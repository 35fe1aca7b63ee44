"""The graph, and its cost."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot import factorgraph, quat, se2, se3, so2, so3
from jaxrot._calling.arrays import as_array, as_numbers, common_dtype, concrete
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.pytrees import HoldsGroups, exportable
from jaxrot._calling.shapes import element_shape, refuse_symbolic
from jaxrot._calling.unrounded import would_be_rounded
from jaxrot._compiler.sharding import replicated
from jaxrot._solver.machine import Flags, Floats, Integers
from jaxrot._solver.manifold import POSE_GROUPS, tangent_shape
from jaxrot._solver.start import are_poses


@dataclass(frozen=True, eq=False)
class PoseGraph(HoldsGroups):
    """Poses, and measurements of where some are as seen from others.

    It is a pytree. Change a field with `dataclasses.replace`.

    Attributes:
        poses: N elements of the group: (N, 4, 4) in SE(3), or (N, 3, 3) in SE(2).
        edges: (E, 2) integers (i, j), which index `poses`.
        measurements: One pose for each edge, a measurement Z of Tᵢ⁻¹Tⱼ.
        information: (E, d, d) inverse covariances in the tangent, translation first. An edge
            whose information is zero is ignored, so graphs can be padded.
        ids: The (N,) numbers that the poses have in a file, by default 0, 1, …. They are a static
            NumPy array, so they keep their 64 bits whatever JAX's precision.
        fixed: An (N,) mask of the poses that `solve` must not move, by default none.
        group: Any group of a fixed size. It is static, and by default `se2` or `se3` as the shape
            of the poses says. With `so3` or `quat`, solving is rotation averaging.
    """

    poses: Array
    edges: Array
    measurements: Array
    information: Array
    ids: NDArray[np.integer[Any]] | None = None
    fixed: Array | None = None
    group: Any = None


_LEAVES = "poses", "edges", "measurements", "information", "fixed"


def _flatten(graph: PoseGraph) -> tuple[list[tuple[Any, Any]], Hashable]:
    ids = None if graph.ids is None else np.asarray(graph.ids)
    leaves = [(jax.tree_util.GetAttrKey(name), getattr(graph, name)) for name in _LEAVES]
    return leaves, (None if ids is None else (ids.tobytes(), ids.dtype.str), graph.group)


def _unflatten(static: Any, leaves: Iterable[Any]) -> PoseGraph:
    (ids, group), arrays = static, dict(zip(_LEAVES, leaves, strict=True))
    return PoseGraph(**arrays, ids=ids and np.frombuffer(*ids), group=group)


jax.tree_util.register_pytree_with_keys(PoseGraph, _flatten, _unflatten)
exportable(PoseGraph)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrays:
    """A checked graph, whose arrays are NumPy's unless they are traced."""

    poses: Floats
    edges: Integers
    measurements: Floats
    information: Floats
    fixed: Flags
    group: Any = field(metadata={"static": True})

    def choose(self, mask: Flags, if_true: Floats, if_false: Floats) -> Floats:
        """For each of many elements."""
        parts = mask.reshape(-1, *[1] * (self.poses.ndim - 1)), if_true, if_false
        chosen: Floats = (jnp if is_traced(parts) else np).where(*parts)
        return chosen

    def as_factors(self, dtype: np.dtype[Any], loss: Any = None) -> factorgraph.FactorGraph:
        edges = factorgraph.between(
            self.group, "pose", self.edges, self.measurements, self.information, loss
        )
        poses, held = {"pose": self.poses.astype(dtype)}, {"pose": self.fixed}
        return factorgraph.FactorGraph(poses, {"pose": self.group}, [edges], held)


def _group(given: Any, shape: tuple[int, ...]) -> Any:
    if given is None:
        if shape[1:] not in ((3, 3), (4, 4)) or shape[0] == 0:
            expected = "have shape (N, 4, 4) or (N, 3, 3), N ≥ 1, unless `group` is given"
            raise BadArgument("graph.poses", expected, shape)
        return se3 if shape[-1] == 4 else se2
    if given not in (so2, so3, quat, *POSE_GROUPS):
        expected = "be None, so2, so3, quat, se2, se3 or sim3"
        raise BadArgument("graph.group", expected, repr(given), TypeError)
    if shape[1:] != (item := element_shape(given)) or shape[0] == 0:
        wanted = ", ".join(map(str, ("N", *item)))
        raise BadArgument("graph.poses", f"have shape ({wanted}), N ≥ 1, to fit `group`", shape)
    return given


def validate(graph: PoseGraph) -> dict[str, Any]:
    """The graph's fields as arrays, with defaults filled in, or a refusal."""
    if not isinstance(graph, PoseGraph):
        raise BadArgument("graph", "be a PoseGraph", type(graph).__name__, TypeError)
    refuse_symbolic("graph", graph)
    poses = as_array("graph.poses", graph.poses)[0]
    group = _group(graph.group, poses.shape)
    fields = {
        "poses": poses,
        "edges": graph.edges if hasattr(graph.edges, "dtype") else np.asarray(graph.edges),
        "measurements": as_array("graph.measurements", graph.measurements)[0],
        "information": as_array("graph.information", graph.information)[0],
        "ids": np.arange(len(poses)) if graph.ids is None else np.asarray(graph.ids),
        "fixed": np.zeros(len(poses), bool)
        if graph.fixed is None
        else as_numbers("graph.fixed", graph.fixed)[0],
    }
    count, size = fields["edges"].shape[:1], tangent_shape(group, poses.shape[1:])[0]
    for name, shape, kind in [
        ("edges", (*count, 2), jnp.integer),
        ("measurements", (*count, *poses.shape[1:]), jnp.floating),
        ("information", (*count, size, size), jnp.floating),
        ("ids", (len(poses),), jnp.integer),
        ("fixed", (len(poses),), np.bool_),
    ]:
        if fields[name].shape != shape:
            raise BadArgument(f"graph.{name}", f"have shape {shape}", fields[name].shape)
        if kind is not jnp.floating and not jnp.issubdtype(fields[name].dtype, kind):
            raise BadArgument(f"graph.{name}", f"be {kind.__name__}", fields[name].dtype, TypeError)
    if (edges := concrete("graph.edges", fields["edges"])) is not None:
        for index in edges[(edges < 0) | (edges >= len(poses))][:1]:
            raise BadArgument(
                "graph.edges", f"index the {len(poses)} poses", f"the index {index:.0f}"
            )
    return fields | {"group": group}


def as_arrays(graph: PoseGraph) -> tuple[Arrays, np.dtype[Any]]:
    """The graph as the solver wants it, and the dtype that results should have."""
    fields = validate(graph)
    typed = [as_array(k, getattr(graph, k)) for k in ("poses", "measurements", "information")]
    dtype = common_dtype([x.dtype for x, keep in typed if keep])
    given = {name: fields[name] for name in _LEAVES}
    placed = {name: replicated(x) if is_traced(x) else np.asarray(x) for name, x in given.items()}
    arrays = Arrays(**placed, group=fields["group"])
    # If they are traced, the factor's own check serves.
    if arrays.group in POSE_GROUPS and not is_traced(values_of(arrays.measurements)):
        are_poses("graph.measurements", arrays.measurements, arrays.information)
    return arrays, dtype


def _unrounded(graph: PoseGraph) -> tuple[factorgraph.FactorGraph, np.dtype[Any]]:
    """With all the digits of concrete poses, which may be far from the origin."""
    arrays, dtype = as_arrays(graph)
    is_wider = would_be_rounded(arrays.poses, dtype)
    return arrays.as_factors(arrays.poses.dtype if is_wider else dtype), dtype


@reporting
def cost(graph: PoseGraph) -> Array:
    """½ Σ rᵀΛr over the edges, with r = log(Z⁻¹Tᵢ⁻¹Tⱼ) and Λ the information matrix."""
    factors, dtype = _unrounded(graph)
    return factorgraph.cost(factors).astype(dtype)


@reporting
def errors(graph: PoseGraph) -> Array:
    """rᵀΛr for each edge (E,). If Λ is right they follow χ², so large ones mark false edges."""
    factors, dtype = _unrounded(graph)
    return factorgraph.errors(factors)[0].astype(dtype)
