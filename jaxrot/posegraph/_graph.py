"""The graph, and its cost."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot import factorgraph, se2, se3, so2, so3
from jaxrot._calling.arrays import as_array, as_numbers, common_dtype
from jaxrot._calling.context import concatenated, is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.pytrees import HoldsGroups, exportable
from jaxrot._calling.shapes import element_shape, refuse_symbolic
from jaxrot._families import AS_MATRICES, POSE_GROUPS
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.manifold import tangent_shape
from jaxrot.factorgraph import FactorGraph
from jaxrot.factorgraph._entry import Between, GraphProblem, checked, errors_and_cost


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


def _group(given: Any, shape: tuple[int, ...]) -> Any:
    if given is None:
        if shape[1:] not in ((3, 3), (4, 4)) or shape[0] == 0:
            expected = "have shape (N, 4, 4) or (N, 3, 3), N ≥ 1, unless `group` is given"
            raise BadArgument("graph.poses", expected, shape)
        return se3 if shape[-1] == 4 else se2
    if given not in (so2, so3, *POSE_GROUPS, *AS_MATRICES):
        expected = "be None, so2, so3, quat, se2, se3, quat_pose or sim3"
        raise BadArgument("graph.group", expected, repr(given), TypeError)
    if shape[1:] != (item := element_shape(given)) or shape[0] == 0:
        wanted = ", ".join(map(str, ("N", *item)))
        raise BadArgument("graph.poses", f"have shape ({wanted}), N ≥ 1, to fit `group`", shape)
    return given


def validate(graph: PoseGraph | FactorGraph) -> dict[str, Any]:
    """The graph's fields as arrays, with defaults filled in, or a refusal."""
    graph = _of_factors(graph) if isinstance(graph, FactorGraph) else graph
    if not isinstance(graph, PoseGraph):
        raise BadArgument(
            "graph", "be a PoseGraph, or come from io.read_graph", type(graph).__name__, TypeError
        )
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
    edges = values_of(fields["edges"])
    if not is_traced(edges) and (outside := (edges < 0) | (edges >= len(poses))).any():
        got = f"the index {edges[outside][0]} at item {outside.any(axis=1).argmax()}"
        raise BadArgument("graph.edges", f"index the {len(poses)} poses", got)
    return fields | {"group": group}


def _of_factors(graph: FactorGraph) -> PoseGraph:
    """The poses and the edges of a factor graph that holds nothing else."""
    expected = "hold only poses and plain edges between them (or use `factorgraph`)"
    if len(graph.params) != 1 or None in graph.groups.values():
        raise BadArgument("graph", expected, f"the variables {list(graph.params)}")
    ((name, poses),), (group,) = graph.params.items(), graph.groups.values()
    item, parts = np.shape(poses)[1:], []
    one = np.eye(tangent_shape(group, item)[0], dtype=np.float32)
    for k, x in enumerate(graph.factors):
        if x.residual != Between(group) or len(x.variables) != 2 or x.loss is not None:
            raise BadArgument(
                "graph", expected, f"a prior, a loss or another residual in factor {k}"
            )
        edges = concatenated([cast(Array, index)[:, None] for _, index in x.variables], axis=1)
        information = as_array("graph", one if x.information is None else x.information)[0]
        if information.ndim == 2:
            information = information[None].repeat(len(edges), axis=0)
        parts.append((edges, *x.args, information))
    nothing = np.zeros((0, 2), int), poses[:0], one[None][:0]
    edges, Z, information = (concatenated(x) for x in zip(*parts or [nothing], strict=True))
    ids = getattr(getattr(graph, "source", None), "ids", None)
    return PoseGraph(poses, edges, Z, information, ids, (graph.fixed or {}).get(name), group)


ALIASES = {
    "graph.params['pose']": "graph.poses",
    "graph.factors[0]": "graph.edges",
    "graph.factors[0].args[0]": "graph.measurements",
    "graph.factors[0].information": "graph.information",
    "graph.factors[0].loss": "loss",
}


def as_problem(
    graph: PoseGraph | FactorGraph, loss: LossName = None, **options: Any
) -> GraphProblem:
    """The checked problem with one variable, "pose", and one factor unless there are no edges."""
    graph = _of_factors(graph) if isinstance(graph, FactorGraph) else graph
    x = validate(graph)
    edges = factorgraph.between(
        x["group"], "pose", x["edges"], x["measurements"], x["information"], loss
    )
    factors = FactorGraph({"pose": x["poses"]}, {"pose": x["group"]}, [edges], {"pose": x["fixed"]})
    typed = [as_array(k, getattr(graph, k)) for k in ("poses", "measurements", "information")]
    dtype = common_dtype([array.dtype for array, keep in typed if keep])
    return replace(checked(factors, aliases=ALIASES, **options), dtype=dtype)


@reporting
def cost(graph: PoseGraph | FactorGraph) -> Array:
    """The scalar ½ Σ rᵀΛr over the edges, with r = log(Z⁻¹Tᵢ⁻¹Tⱼ) and the information matrix Λ."""
    return errors_and_cost(as_problem(graph), 1)[1]


@reporting
def errors(graph: PoseGraph | FactorGraph) -> Array:
    """rᵀΛr for each edge (E,). If Λ is right they follow χ², so large ones mark false edges."""
    return errors_and_cost(as_problem(graph), 1)[0][0]
