"""Between g2o files and pose graphs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot import quat_pose, se2, se3
from jaxrot._calling.arrays import float_dtype
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._files.contents import Contents
from jaxrot._files.kinds import KINDS
from jaxrot._files.placing import place_missing
from jaxrot._files.records import Records
from jaxrot._files.text import FilePath, read_lines, warn_about, warn_about_ids
from jaxrot._files.values import Floats, convention_scale, finite_floats, to_numbers
from jaxrot._files.writing import format_row, write_lines
from jaxrot.factorgraph import FactorGraph
from jaxrot.posegraph._graph import PoseGraph, validate

_TAGS = {2: ("VERTEX_SE2", "EDGE_SE2"), 3: ("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT")}
_WHOLE_READER = "jaxrot.io.read_graph keeps every record and every digit"


@reporting
def read_g2o(path: FilePath, *, convention: str = "gtsam") -> PoseGraph:
    """Read VERTEX_SE3:QUAT and EDGE_SE3:QUAT, or VERTEX_SE2 and EDGE_SE2, and FIX.

    The poses are (N, 4, 4) in space or (N, 3, 3) in the plane, in JAX's default dtype.

    Poses come sorted by id, and edges in the file's order. A pose with no vertex line is placed by
    following the edges. Other record types are skipped, and negative eigenvalues of information
    matrices are clipped, each with one warning. A bad line raises a `ValueError` that names it.
    `convention` is as in `io.read_graph`, which skips nothing.
    """
    convention_scale(convention, "")
    kinds = {tag: KINDS[tag] for tags in _TAGS.values() for tag in tags}
    records = Records(path, kinds).read(read_lines(path))
    skipped = records.skipped_summary
    if (n := records.dimension) is None:
        raise ValueError(
            f"{path} holds no SE(2) or SE(3) records" + (skipped and f", only {skipped}")
        )
    if skipped:
        warn_about(path, f"skipped the records {skipped}. {_WHOLE_READER}")
    contents = Contents(records, convention)
    ids, poses = contents.ids["pose"], contents.values["pose"]
    if ids[0] < 0 and ids[-1] >= 2**63:
        raise ValueError(f"{path}: the ids {ids[0]} and {ids[-1]} fit no one 64-bit type")
    place_missing(contents)
    information: Floats
    edges, measurements, information = (
        np.zeros((0, 2)),
        poses[:0],
        np.zeros((0, 3 * n - 3, 3 * n - 3)),
    )
    for _, indices, _, measurements, information in contents.edges:  # noqa: B007
        edges, lost = np.column_stack(indices), abs(poses.astype(float_dtype(None)) - poses).max()
        if lost > max(0.01 * np.median(abs(measurements[:, :n, n]).max(axis=1)), 1e-5):
            warn_about(
                path,
                f"float32 moves poses by up to {lost:.2g}. Turn on jax_enable_x64; {_WHOLE_READER}",
            )
    return PoseGraph(
        poses=jnp.asarray(poses),
        edges=jnp.asarray(edges.astype(np.int32)),
        measurements=jnp.asarray(measurements),
        information=jnp.asarray(information),
        ids=np.array(ids, np.int64 if ids[-1] < 2**63 else np.uint64),
        fixed=jnp.asarray(contents.fixed["pose"]),
    )


@reporting
def write_g2o(path: FilePath, graph: PoseGraph | FactorGraph, *, convention: str = "gtsam") -> None:
    """Write the graph with all its digits, atomically. `read_g2o` gives it back to rounding.

    The poses are those of `se3` (N, 4, 4) or `se2` (N, 3, 3). `convention` is as in `read_g2o`.
    """
    graph = validate(graph)[0]
    group = graph.group
    if group not in (se2, se3, quat_pose):
        expected = "be se2, se3 or quat_pose, which g2o files hold"
        raise BadArgument("graph.group", expected, getattr(group, "__name__", repr(group)))
    fields = {name: np.asarray(x) for name, x in vars(graph).items() if name != "group"}
    poses, measurements, information = (
        finite_floats(f"graph.{name}", fields[name])
        for name in ("poses", "measurements", "information")
    )
    if group is quat_pose:
        with jax.enable_x64(True):
            poses, measurements = (np.array(quat_pose.to_matrix(x)) for x in (poses, measurements))
    ids, (vertex, edge) = fields["ids"], _TAGS[poses.shape[-1] - 1]
    if len(np.unique(ids)) < len(ids):
        raise BadArgument(
            "graph.ids", "all differ", f"{len(np.unique(ids))} ids for {len(ids)} poses"
        )
    form = KINDS[vertex].value
    information = (information + information.mT) / 2 / convention_scale(convention, form)
    upper = information[:, *np.triu_indices(information.shape[-1])]
    warn_about_ids(path, ids.tolist())
    tables = [
        (vertex, ids[:, None], to_numbers(poses, form)),
        (edge, ids[fields["edges"]], np.hstack([to_numbers(measurements, form), upper])),
        # Last, for GTSAM reads no further.
        ("FIX", ids[fields["fixed"], None], np.empty((fields["fixed"].sum(), 0))),
    ]
    rows = (
        (tag, *a.tolist(), *b.tolist())
        for tag, names, values in tables
        for a, b in zip(names, values, strict=True)
    )
    write_lines(path, itertools.starmap(format_row, rows))
