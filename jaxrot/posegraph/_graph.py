"""The pose graph, its cost, and its g2o file."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot import io, se2, se3
from jaxrot._backend import DEVICE, HOST, YES
from jaxrot._calling.arrays import (
    as_array,
    as_numbers,
    common_dtype,
    element_shape,
    not_square,
    refuse_symbolic,
)
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.exports import HoldsGroups, exportable
from jaxrot._compiler.context import concatenated, is_traced, values_of
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.manifold import space_of, tangent_shape
from jaxrot.factorgraph import Factor, FactorGraph
from jaxrot.factorgraph._entry import (
    Between,
    CheckedGraph,
    Options,
    Parts,
    Sources,
    SpecialGraph,
    as_given,
    assembled,
    errors_and_cost,
    in_range,
)
from jaxrot.group import Group
from jaxrot.posegraph._topology import anchors


@dataclass(frozen=True, eq=False)
class PoseGraph(HoldsGroups, SpecialGraph):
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
        group: Any group of a fixed size, which may be your own. It is static, and by default `se2`
            or `se3` as the shape of the poses says.
            With `so3` or `quat`, solving is rotation averaging.
        convention: The one that `read_g2o` read it in, for writing it again. It is no part of the
            pytree, so a graph that has been through `jit` has none.
    """

    poses: Array
    edges: Array
    measurements: Array
    information: Array
    ids: NDArray[np.integer[Any]] | None = None
    fixed: Array | None = None
    group: Group | None = None
    convention: str | None = None

    def _as_given(self, options: Options) -> CheckedGraph:
        return as_checked(self, None, options)

    def _as_solved(self, options: Options) -> CheckedGraph:
        graph = as_checked(self, None, options)
        if not graph.factors:
            return graph
        (factor,), free = graph.factors, graph.free["pose"]
        information: Any = values_of(factor.information)
        is_used = (information != 0).any(axis=(1, 2))
        backend = DEVICE if is_traced(factor.indices, is_used, free) else HOST
        joining = backend.xp.where(is_used[:, None], backend.xp.stack(factor.indices, 1), 0)
        return replace(graph, free={"pose": ~anchors(backend, joining, ~free)})


_LEAVES = "poses", "edges", "measurements", "information", "fixed"
_FLOATS = "poses", "measurements", "information"


def _flatten(graph: PoseGraph) -> tuple[list[tuple[Any, Any]], Any]:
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
            raise BadArgument("graph.poses", expected, not_square(shape))
        return se3 if shape[-1] == 4 else se2
    if not isinstance(given, Group):
        expected = "be None or a group of a fixed size, such as so3, quat_pose or your own"
        raise BadArgument("graph.group", expected, repr(given), TypeError)
    if shape[1:] != (item := element_shape(given)) or shape[0] == 0:
        wanted = ", ".join(map(str, ("N", *item)))
        expected = f"have shape ({wanted}), N ≥ 1, to fit `group`"
        raise BadArgument("graph.poses", expected, not_square(shape))
    return given


def _validate(graph: PoseGraph | FactorGraph) -> tuple[PoseGraph, np.dtype[Any]]:
    """With arrays for fields and no default left open, and the dtype of results. Or a refusal."""
    graph = _of_factors(graph) if isinstance(graph, FactorGraph) else graph
    if not isinstance(graph, PoseGraph):
        raise BadArgument(
            "graph", "be a PoseGraph, or come from io.read_graph", type(graph).__name__, TypeError
        )
    refuse_symbolic("graph", graph)
    floats = [as_array(f"graph.{k}", getattr(graph, k)) for k in _FLOATS]
    (poses, _), (Z, _), (information, _) = floats
    edges: Any = graph.edges if hasattr(graph.edges, "dtype") else np.asarray(graph.edges)
    group = _group(graph.group, poses.shape)
    ids = np.arange(len(poses)) if graph.ids is None else np.asarray(graph.ids)
    fixed = np.zeros(len(poses), bool) if graph.fixed is None else graph.fixed
    graph = PoseGraph(poses, edges, Z, information, ids, as_numbers("graph.fixed", fixed)[0], group)
    count, size = edges.shape[:1], tangent_shape(group, poses.shape[1:])[0]
    for name, shape, kind in [
        ("edges", (*count, 2), jnp.integer),
        ("measurements", (*count, *poses.shape[1:]), jnp.floating),
        ("information", (*count, size, size), jnp.floating),
        ("ids", (len(poses),), jnp.integer),
        ("fixed", (len(poses),), np.bool_),
    ]:
        if (x := getattr(graph, name)).shape != shape:
            raise BadArgument(f"graph.{name}", f"have shape {shape}", not_square(x.shape))
        if kind is not jnp.floating and not jnp.issubdtype(x.dtype, kind):
            raise BadArgument(f"graph.{name}", f"be {kind.__name__}", x.dtype, TypeError)
    edges = values_of(edges)
    if not is_traced(edges) and (outside := (edges < 0) | (edges >= len(poses))).any():
        got = f"the index {edges[outside][0]} at item {outside.any(axis=1).argmax()}"
        raise BadArgument("graph.edges", f"index the {len(poses)} poses", got)
    return graph, common_dtype([x.dtype for x, is_typed in floats if is_typed])


def _of_factors(graph: FactorGraph) -> PoseGraph:
    """The poses and the edges of a factor graph that holds nothing else."""
    expected = "hold only poses and plain edges between them (or use `factorgraph`)"
    if len(graph.params) != 1 or None in graph.groups.values():
        raise BadArgument("graph", expected, f"the variables {list(graph.params)}")
    ((name, poses),), (group,) = graph.params.items(), graph.groups.values()
    item, parts = np.shape(poses)[1:], []
    one = np.eye(tangent_shape(space_of(group), item)[0], dtype=np.float32)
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
    source, fixed = getattr(graph, "source", None), (graph.fixed or {}).get(name)
    ids, convention = (getattr(source, x, None) for x in ("ids", "convention"))
    return PoseGraph(poses, edges, Z, information, ids, fixed, group, convention)


ALIASES = {
    "graph.params['pose']": "graph.poses",
    "graph.factors[0]": "graph.edges",
    "graph.factors[0].args[0]": "graph.measurements",
    "graph.factors[0].information": "graph.information",
    "graph.factors[0].loss": "loss",
}


def as_checked(graph: PoseGraph | FactorGraph, loss: LossName, options: Options) -> CheckedGraph:
    """With one variable, "pose", and one factor unless there are no edges."""
    graph, dtype = _validate(graph)
    poses, edges, Z, information, fixed = (as_given(k, getattr(graph, k)) for k in _LEAVES)
    is_valid = YES
    if is_traced(edges):
        edges, is_valid = in_range("graph.edges", edges, len(poses))
    edges = edges.astype(np.int32)
    variables = [("pose", edges[:, 0]), ("pose", edges[:, 1])]
    factor = Factor(Between(graph.group), variables, (Z,), (), information, loss)
    factors = [(factor, Sources((0,), (len(edges),)))]
    parts = Parts(
        {"pose": poses}, {"pose": graph.group}, {"pose": ~fixed}, factors, dtype, is_valid
    )
    return assembled(parts, options, ALIASES)


@reporting
def cost(graph: PoseGraph | FactorGraph) -> Array:
    """The scalar ½ Σ rᵀΛr over the edges, with r = log(Z⁻¹Tᵢ⁻¹Tⱼ) and the information matrix Λ."""
    return errors_and_cost(as_checked(graph, None, Options()), 1)[1]


@reporting
def errors(graph: PoseGraph | FactorGraph) -> Array:
    """rᵀΛr for each edge (E,). If Λ is right they follow χ², so large ones mark false edges."""
    return errors_and_cost(as_checked(graph, None, Options()), 1)[0][0]


@reporting
def read_g2o(
    path: str | os.PathLike[str],
    *,
    convention: str | None = None,
    clip_information: bool = False,
    skip: Sequence[str] = (),
    encoding: str = "utf-8",
) -> PoseGraph:
    """Read the poses, the plain edges and the `FIX` lines of a g2o file, as NumPy arrays.

    The poses are (N, 4, 4) in space or (N, 3, 3) in the plane, in float64 and sorted by id. Any
    other measurement is refused, unless its record type is in `skip`. `io.read_graph` reads those
    too, and describes `convention`, `clip_information` and `encoding`.
    """
    options: Any = {"convention": convention, "clip_information": clip_information, "skip": skip}
    graph: Any = io.read_graph(path, "g2o", encoding=encoding, **options)
    script = graph.source.script
    if others := [x for x in script.edge_lines if x not in ("EDGE_SE2", "EDGE_SE3:QUAT")]:
        raise ValueError(
            f"{path}, line {script.edge_lines[others[0]][0]}: a PoseGraph has no place for "
            f"{others[0]}. Use io.read_graph, or leave it out with skip={[*skip, *others]}"
        )
    if "pose" not in graph.params:
        raise ValueError(f"{path} holds no poses")
    poses, groups = ({"pose": x["pose"]} for x in (graph.params, graph.groups))
    found = _of_factors(replace(graph, params=poses, groups=groups))
    stated = set(script.fixed_ids)
    fixed: Any = np.array([x in stated for x in script.ids["pose"]])
    return replace(found, fixed=fixed, group=None)


@reporting
def write_g2o(
    path: str | os.PathLike[str], graph: PoseGraph | FactorGraph, *, convention: str | None = None
) -> None:
    """Write the graph as `io.write_graph` does, but as g2o whatever it was read from.

    The poses are those of `se3` (N, 4, 4), `se2` (N, 3, 3) or `quat_pose` (N, 7). A 3D graph needs
    a `convention`, unless it was read in one.
    """
    script = getattr(getattr(graph, "source", None), "script", None)
    if isinstance(graph, FactorGraph) and script and getattr(script, "format", None) != "g2o":
        graph = _of_factors(graph)
    io.write_graph(path, graph, convention=convention)
