"""Reading and writing graphs, in any format."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxrot import quat_pose, se2, se3
from jaxrot._calling.arrays import AnyArray
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._families import AnyGroup
from jaxrot._least_squares.manifold import group_of
from jaxrot.factorgraph import FactorGraph
from jaxrot.factorgraph._entry import Between, CheckedGraph, Options, SpecialGraph, checked
from jaxrot.io._bal import BalScript, read_bal
from jaxrot.io._records import CONVENTIONS, KINDS, Records, is_title
from jaxrot.io._tagged import Measurements, Script, read_tagged
from jaxrot.io._text import FilePath, Text, is_number, write_lines
from jaxrot.io._values import Floats, finite_floats, rigid_poses

_MOST_OF_A_STEP, _MOST_LOST = 0.01, 1e-3  # What rounding may take from a position, unnoticed.


@dataclass(frozen=True)
class Source:
    """Two reads of one file compare equal, so `jit` traces only once."""

    graph: FactorGraph = field(compare=False)
    """As it was read."""
    script: Script | BalScript = field(compare=False)
    fingerprint: object
    """Of the text, and of how it was read."""

    @property
    def ids(self) -> NDArray[np.integer] | None:
        """Of the poses."""
        if not isinstance(self.script, Script):
            return None
        ids = self.script.ids["pose"]
        if min(ids, default=0) < 0 and max(ids) >= 2**63:
            raise ValueError(f"the ids {min(ids)} and {max(ids)} fit no one 64-bit type")
        return np.array(ids, np.int64 if max(ids, default=0) < 2**63 else np.uint64)

    @property
    def convention(self) -> str | None:
        return self.script.convention if isinstance(self.script, Script) else None


@dataclass(frozen=True, eq=False)
class FileGraph(FactorGraph):
    source: Source | None = field(default=None, repr=False)


def _flatten(graph: FileGraph) -> tuple[Any, Any]:
    return (graph.params, graph.factors, graph.fixed), (tuple(graph.groups.items()), graph.source)


def _unflatten(static: Any, children: Any) -> FileGraph:
    (groups, source), (params, factors, fixed) = static, children
    return FileGraph(params, dict(groups), factors, fixed, source)


jax.tree_util.register_pytree_node(FileGraph, _flatten, _unflatten)


def _is_bal(text: Text) -> bool:
    """Whether the first record starts with a number."""
    rows = (x for x in map(text.words, text.lines) if x)
    return is_number(next((x[0] for x in rows if x[0].upper() in KINDS or not is_title(x)), ""))


@reporting
def read_graph(
    path: FilePath,
    format: str | None = None,
    *,
    convention: str | None = None,
    clip_information: bool = False,
    skip: Sequence[str] = (),
    encoding: str = "utf-8",
) -> FactorGraph:
    """Read a graph with all its records. There is one factor for each record type.

    The variables are `"pose"`, (n, 3, 3) in the plane or (n, 4, 4) in space, and if there are any,
    `"point"`, (m, 2) or (m, 3). Each is in the order of its ids. BAL also has `"lens"` (n, 3),
    which is (f, k₁, k₂), and its poses take the world into the camera's frame.

    Variables with no vertex line are placed by following the edges. Except in BAL, the first pose
    of each connected part that has no prior and no `FIX` is fixed.

    Args:
        path: The file.
        format: `"g2o"`, `"toro"`, `"isam"` or `"bal"`. By default the content decides.
        convention: Which program the weights are for. In a 3D g2o edge they weigh the rotation
            vector (`"gtsam"`), or the quaternion's vector part (`"g2o"`), which is half as long.
            `"isam"` says that they are square roots of information. It is needed where it changes
            the result, unless the file states it, as those from `write_graph` do.
        clip_information: Set negative eigenvalues of information to 0. By default those beyond the
            file's rounding are refused.
        skip: Record types to leave out of the cost. Any other that is unknown, and may be a
            measurement, is refused. `write_graph` keeps them.
        encoding: As in `open`.
    """
    one_of("format", format, (None, "g2o", "toro", "isam", "bal"))
    one_of("convention", convention, (None, *CONVENTIONS))
    tags = [x.upper() for x in ([skip] if isinstance(skip, str) else skip)]
    text = Text(path, encoding)
    graph, script = (
        read_bal(text)
        if format == "bal" or (format is None and _is_bal(text))
        else read_tagged(Records(text, tags), format, convention, clip_information)
    )
    digest = hashlib.blake2b("\n".join(text.lines).encode(errors="replace")).digest()
    source = Source(graph, script, (digest, format, convention, clip_information, *tags))
    # The caller gets copies, so that changes made in place can be told from the original.
    mine = jax.tree.map(np.copy, graph)
    return FileGraph(mine.params, mine.groups, mine.factors, mine.fixed, source)


def _is_unchanged(now: AnyArray, read: NDArray[Any]) -> NDArray[Any]:
    """For each item, whether it is what was read, perhaps rounded to a narrower dtype."""
    now = np.asarray(now)
    return (now == read.astype(now.dtype)).all(axis=tuple(range(1, now.ndim)))


def _has_its_factors(graph: FactorGraph, read: FactorGraph) -> bool:
    (now, structure), (then, own) = (jax.tree.flatten(list(x.factors)) for x in (graph, read))
    pairs = zip(now, then, strict=False)
    is_alike = structure == own and list(map(np.shape, now)) == list(map(np.shape, then))  # type: ignore[operator]
    return is_alike and all(_is_unchanged(*pair).all() for pair in pairs)


def _refuse_rounded(poses: AnyArray, read: Floats) -> None:
    """Poses that have moved, in a dtype that is too narrow for the file's own."""
    places, dtype = read[:, :-1, -1], np.asarray(poses).dtype
    lost = abs(places.astype(dtype) - places).max()
    step = np.median(abs(np.diff(places, axis=0, prepend=places[:1])).max(axis=1))
    if lost > max(_MOST_OF_A_STEP * step, _MOST_LOST):
        got = f"{dtype}, which moves them by {lost:.2g}. Solve eagerly, or turn on jax_enable_x64"
        raise BadArgument("graph.params['pose']", "keep the digits that were read", got)


def _matrices(argument: str, group: AnyGroup, poses: Any) -> Floats:
    if group is not quat_pose:
        return rigid_poses(argument, poses)
    with jax.enable_x64(True):
        return np.array(quat_pose.to_matrix(finite_floats(argument, poses)))


def _measurements(graph: CheckedGraph, name: str, group: AnyGroup) -> Iterator[Measurements]:
    for x in graph.factors:
        label = f"graph.factors[{x.sources.positions[0]}]"
        is_plain = x.residual.builtin == Between(group) and set(x.names) == {name}
        if not is_plain or x.residual.loss.name is not None:
            expected = "be as it was read, or a `prior` or a `between` of poses with no loss"
            raise BadArgument(label, expected, "another factor, which g2o has no record for")
        poses, size = _matrices(label, group, x.args[0]), 3 if group is se2 else 6
        weights = np.eye(size) if x.information is None else finite_floats(label, x.information)
        yield np.column_stack(x.indices), poses, np.broadcast_to(weights, (len(poses), size, size))


def _as_read(graph: FactorGraph, source: Source, convention: str | None) -> Iterator[str]:
    script, read = source.script, source.graph
    shapes, wanted = (jax.tree.map(np.shape, dict(x.params)) for x in (graph, read))
    if shapes != wanted:
        expected = f"have the shapes that were read, {wanted}, or else be in a new FactorGraph"
        raise BadArgument("graph.params", expected, shapes)
    own = source.convention
    if not _has_its_factors(graph, read) or (own and convention not in (None, own)):
        if not isinstance(script, Script) or script.format != "g2o":
            expected = "be those that were read, in their convention, which only g2o can change"
            raise BadArgument("graph.factors", expected, "others")
        every = _measurements(checked(graph), "pose", read.groups.get("pose"))
        script = script.with_measurements(every, convention or own)
    params, changed, fixed = {}, {}, {}
    for name, original in read.params.items():
        floats = finite_floats if read.groups[name] is None else rigid_poses
        params[name] = floats(f"graph.params[{name!r}]", graph.params[name])
        changed[name] = ~_is_unchanged(graph.params[name], original)
        if name == "pose" and changed[name].any():
            _refuse_rounded(graph.params[name], original)
        params[name][~changed[name]] = original[~changed[name]]
        fixed[name] = np.asarray((graph.fixed or {}).get(name, np.zeros(len(original), bool)))
    return script.lines(params, changed, fixed)


def _as_g2o(graph: Any, convention: str | None) -> Iterator[str]:
    is_special = isinstance(graph, SpecialGraph)
    problem = graph._as_given(Options()) if is_special else checked(graph)
    name, *others = problem.given
    group = group_of(dict(problem.spaces)[name])
    if others or group not in (se2, se3, quat_pose):
        expected = "hold only poses of se2, se3 or quat_pose, as a g2o file does"
        got = list(problem.given) if others else getattr(group, "__name__", repr(group))
        raise BadArgument("graph", expected, got)
    argument = "graph.poses" if is_special else f"graph.params[{name!r}]"
    poses, given = _matrices(argument, group, problem.given[name]), getattr(graph, "ids", None)
    ids = list(range(len(poses))) if given is None else np.asarray(given).tolist()
    if len(set(ids)) < len(ids):
        raise BadArgument("graph.ids", "all differ", f"{len(set(ids))} ids for {len(ids)} poses")
    script = Script("g2o", poses.shape[-1] - 1, None, {"pose": ids, "point": [], "offset": []})
    convention = convention or getattr(graph, "convention", None)
    script = script.with_measurements(_measurements(problem, name, group), convention)
    return script.lines({"pose": poses}, {}, {"pose": ~np.asarray(problem.free[name])})


@reporting
def write_graph(
    path: FilePath, graph: FactorGraph | SpecialGraph, *, convention: str | None = None
) -> None:
    """Write a graph with its present `params` and `fixed`, and with all its digits.

    One from `read_graph` is written in its own format. Its measurements, its other records and the
    variables that have not moved keep their digits, also if it has been through float32. Change it
    with `dataclasses.replace`, and keep the shapes that were read.

    Args:
        path: The file.
        graph: What `read_graph` gave. Or, for g2o, a `PoseGraph` or a `FactorGraph` of `prior` and
            `between` factors, whose poses are those of `se2`, `se3` or `quat_pose`.
        convention: As in `read_graph`, and by default the one that the graph was read in. Any other
            3D graph needs `"gtsam"` or `"g2o"`. The file states it in a comment.
    """
    one_of("convention", convention, (None, *CONVENTIONS))
    if isinstance(graph, FileGraph) and graph.source is not None:
        return write_lines(path, _as_read(graph, graph.source, convention))
    return write_lines(path, _as_g2o(graph, convention))
