import copy
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import posegraph, quat_pose, se2, se3, so3
from jaxrot.factorgraph import FactorGraph, between, cost, errors, prior, solve
from jaxrot.io import read_graph, write_graph
from tests.helpers import close

pytestmark = pytest.mark.versions

PLANE = """# Größe
VERTEX_SE2 0 500000.123456789 5400000.987654321 7.0
VERTEX_XY 5 500001.5 5400002.25
ROBOTLASER1 0 -1.57 3.14  kept as it is
EDGE_SE2 0 1 1 0 0.25 9 1 2 8 3 7
FIX 0
EDGE_SE2 1 2 1 0 0.25 9 1 2 8 3 7
EDGE_SE2_XY 2 5 1 1 1 0 1
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "graph").write_text(text, "utf-8")
        return read_graph(tmp_path / "graph", **options)

    return read


def pose(x):
    T, n = np.eye(3 if len(x) == 3 else 4), 2 if len(x) == 3 else 3
    turn = Rotation.from_rotvec([0, 0, x[2]]) if n == 2 else Rotation.from_quat(x[3:])
    T[:n, :n], T[:n, n] = turn.as_matrix()[:n, :n], x[:n]
    return T


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.x64
def test_each_g2o_record_by_its_definition(n, read, rng):
    group, inv = se2 if n == 2 else se3, np.linalg.inv
    rows, (x, z) = rng.normal(size=(5, 3 if n == 2 else 7)), rng.normal(size=(2, n))
    a, b, first, second, Z = map(pose, rows)
    vertex, point, offset = (
        ("VERTEX_SE2", "VERTEX_XY", "PARAMS_SE2OFFSET")
        if n == 2
        else ("VERTEX_SE3:QUAT", "VERTEX_TRACKXYZ", "PARAMS_SE3OFFSET")
    )
    lines = [
        (vertex, 0, *rows[0]),
        (vertex, 1, *rows[1]),
        (offset, 0, *rows[2]),
        (offset, 4, *rows[3]),
        (point, 2, *x),
    ]
    seen, by_sensor = ((inv(T) @ np.r_[x, 1])[:n] for T in (b, b @ second))
    offsets = group.log(inv(Z) @ inv(a @ first) @ b @ second)
    records = {
        2: [
            ("EDGE_SE2_OFFSET 0 1 0 4", rows[4], offsets),
            ("EDGE_PRIOR_SE2 1", rows[4], group.log(inv(Z) @ b)),
            ("EDGE_PRIOR_SE2_XY 1", z, b[:n, n] - z),
            ("EDGE_SE2_XY 1 2", z, seen - z),
            ("EDGE_SE2_POINTXY_OFFSET 1 2 4", z, by_sensor - z),
            ("EDGE_BEARING_SE2_XY 1 2", [9.0], [np.angle((seen[0] + 1j * seen[1]) / np.exp(9j))]),
        ],
        3: [
            ("EDGE_SE3_OFFSET 0 1 0 4", rows[4], offsets),
            ("EDGE_SE3_PRIOR 1 4", rows[4], group.log(inv(Z) @ b @ second)),
            ("EDGE_SE3_XYZ_PRIOR 1 4", z, b[:n, n] - z),
            ("EDGE_SE3_TRACKXYZ 1 2 4", z, by_sensor - z),
            ("EDGE_POINTXYZ_PRIOR 2", z, x - z),
        ],
    }
    for start, value, r in records[n]:
        root = rng.normal(size=(len(r), len(r)))
        edge = start, *value, *(root @ root.T)[np.triu_indices(len(r))]
        graph = read(
            "\n".join(" ".join(map(str, line)) for line in [*lines, edge]), convention="gtsam"
        )
        close(cost(graph), np.sum((np.asarray(r) @ root) ** 2) / 2, 0, 1e-12)


@pytest.mark.parametrize(("vertex", "edge"), [("VERTEX2", "EDGE2"), ("VERTEX", "EDGE")])
def test_toros_planar_records_under_both_their_names(vertex, edge, read):
    graph = read(f"{vertex} 0 1 2 0\n{edge} 0 1 3 0 0 9 1 8 7 2 3")
    close(graph.params["pose"][:, :2, 2], [[1, 2], [4, 2]], 0)
    close(graph.factors[0].information, [[9, 1, 2], [1, 8, 3], [2, 3, 7]], 0)


@pytest.mark.x64
def test_toro_and_isam(read):
    close(
        read("EDGE2 0 1 0 0 0 9 1 8 7 2 3", format="toro").factors[0].information,
        [[9, 1, 2], [1, 8, 3], [2, 3, 7]],
        0,
    )
    graph = read("VERTEX3 0 1 2 3 0.1 0.2 0.3\nEDGE3 0 1 1 0 0 0 0 0")
    close(
        graph.params["pose"][0, :3, :3],
        so3.about_z(0.3) @ so3.about_y(0.2) @ so3.about_x(0.1),
        1e-15,
    )
    close(graph.factors[0].information, np.eye(6), 0)
    graph = read("ODOMETRY 0 1 1 0 0 4 1 0 3 0 2\nLANDMARK 1 2 3 4 2 0 4", convention="gtsam")
    close(graph.factors[0].information[0] @ [[4, 1, 0], [1, 3, 0], [0, 0, 2]], np.eye(3), 1e-15)
    close(graph.params["point"], [4, 4], 0)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("problem-21-11315-pre.txt", 4413239.31),
        ("victoria_park.txt", 66509018),
        ("w100.graph", 38.54458),
        ("intel.g2o", 276.9979),
    ],
)
@pytest.mark.x64
def test_public_files_and_their_round_trip(name, start, data, tmp_path, rng):
    graph = read_graph(data / name, convention="gtsam")
    close(cost(graph), start, 0, 2e-7)
    poses = graph.params["pose"]
    moved = graph.groups["pose"].plus(poses, rng.normal(size=3 * poses.shape[-1] - 6))
    for given, atol in (
        (graph, 1e-13),
        (replace(graph, params=graph.params | {"pose": moved}), 1e-12),
    ):
        write_graph(tmp_path / "out.gz", given)
        close(jax.tree.leaves(read_graph(tmp_path / "out.gz")), jax.tree.leaves(given), atol)


def test_a_prior_holds_its_part_and_the_first_pose_any_other(read):
    graph = read(
        "VERTEX_SE2 0 0 0 0\nEDGE_PRIOR_SE2 0 100 200 0 1 0 0 1 0 1\n"
        "EDGE_SE2_XY 0 9 1 1 1 0 1\nEDGE_SE2 5 3 1 0 0 1 0 0 1 0 1"
    )
    assert graph.fixed["pose"].tolist() == [False, True, False]
    found = solve(graph).params
    close(
        (found["pose"][0, :2, 2], found["point"][0]),
        (np.array([100, 200]), np.array([101, 201])),
        1e-9,
    )


def test_nothing_is_lost_in_float32_mode_and_gtsam_opens_it(read, tmp_path):
    gtsam = pytest.importorskip("gtsam")

    graph = read(PLANE)
    assert graph.params["pose"][0, :2, 2].tolist() == [500000.123456789, 5400000.987654321]
    write_graph(tmp_path / "out", jax.jit(lambda graph: graph)(graph))
    written = (tmp_path / "out").read_text("utf-8").splitlines()
    assert set(PLANE.splitlines()) <= set(written)
    factors, values = gtsam.readG2o(str(tmp_path / "out"), False)
    assert (factors.size(), values.size()) == (2, 4)
    close(factors.error(values), 0, 1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "VERTEX_SE2 0 0 0 0\nEDGE2 0 1 0 0 0 1 0 1 1 0 0",
            "line 2: EDGE2 is a record of toro, in a file of g2o",
        ),
        (
            "VERTEX2 0 0 0 0\nEDGE2 0 1 0 0 0 4 0 0 4 0 4",
            "line 2: the information is not in TORO's order",
        ),
        ("\nEDGE_SE3_XYZ_PRIOR 0 3 1 1 1 1 0 0 1 0 1", "line 2: no PARAMS record has the offset 3"),
        (
            'ODOMETRY 0 1 0 0 0 1 2 0 1 0 0.1\n# convention="gtsam"',
            "line 1: the covariance, by rows, is not positive definite",
        ),
        (
            "VERTEX_SE22 1 5 5 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1",
            "line 1: pose 1 has a vertex of an",
        ),
        ("1 1 1\n0 1 0 0", "line 2: there is no point 1"),
        ("1 1 999999999999\n0 0 0 0", "line 2: the file ends"),
    ],
)
def test_bad_files(text, message, read):
    with pytest.raises(ValueError, match=f"graph, {message}"):
        read(text)


def test_what_cannot_be_written_is_refused(read, tmp_path):
    graph = read("EDGE2 0 1 0 0 0 9 1 8 7 2 3", format="toro")
    with pytest.raises(
        ValueError, match=r"io.write_graph: `graph.factors` must be those that were read"
    ):
        write_graph(tmp_path / "out", replace(graph, factors=[]))
    graph.params["pose"][1] = np.nan
    with pytest.raises(ValueError, match="must be finite, got NaN or infinity at index 1"):
        write_graph(tmp_path / "out", graph)
    assert not (tmp_path / "out").exists()


ROOT3 = "10 0 0 0 0 0 10 0 0 0 0 10 0 0 0 100 0 0 100 0 25"


@pytest.mark.parametrize(
    ("text", "options", "information"),
    [
        ("EDGE2 0 1 1 0 0 50 0 0 50 0 100", {}, np.diag([2500, 2500, 1e4])),
        ("EDGE2 0 1 1 0 0 1 2 3 4 5 6", {"format": "isam"}, [[1, 2, 3], [2, 20, 26], [3, 26, 70]]),
        ("ODOMETRY 0 1 1 0 0 2 0 0 2 0 5", {"convention": "isam"}, np.diag([4, 4, 25])),
        ("LANDMARK 0 0 1 1 2 0 3\nEDGE2 0 1 1 0 0 1 0 0 1 0 1", {}, np.diag([4, 9])),
        (
            f"EDGE3 0 1 1 0 0 0 0 0 {ROOT3}",
            {"format": "isam"},
            np.diag([100] * 3 + [1e4, 1e4, 625]),
        ),
        (f"EDGE3 0 1 1 0 0 0 0 0 {ROOT3}", {"format": "toro"}, np.diag([10] * 3 + [100, 100, 25])),
        ("POINT3 0 0 1 2 3 2 0 0 3 0 4", {}, np.diag([4, 9, 16])),
        ("POINT3 0 0 1 2 3", {}, np.eye(3)),
    ],
)
def test_isams_own_weights_also_once_written(text, options, information, read, tmp_path):
    graph = read(text, **options)
    close(graph.factors[0].information, information, 0)
    write_graph(tmp_path / "out", graph)
    close(jax.tree.leaves(read_graph(tmp_path / "out")), jax.tree.leaves(graph), 1e-15)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.x64
def test_isam_weighs_a_translation_in_the_frame_of_the_first_pose(n, read, rng):
    """Its error is the difference of the coordinates, seen from there."""
    size = 3 * n - 3
    measured, error = rng.normal(size=size), 1e-6 * rng.normal(size=size)
    measured[n:-1] = 0
    root = np.triu(rng.normal(size=(size, size)))
    if n == 3:  # Only the translation is off, for Euler angles are not quite the tangent's.
        error[3:] = 0
    rows = [
        (f"VERTEX{n} 0", *np.zeros(size)),
        (f"VERTEX{n} 1", *(measured + error)),
        (f"EDGE{n} 0 1", *measured, *root[np.triu_indices(size)]),
    ]
    graph = read("\n".join(" ".join(map(str, row)) for row in rows), format="isam")
    close(cost(graph), np.sum((root @ error) ** 2) / 2, 0, 1e-5)


def test_two_edges_of_isam_that_are_each_sure_of_one_axis(read):
    graph = read(
        "EDGE2 0 1 1 0 1.5707963 100 0 0 1 0 1000\nEDGE2 0 1 2 1 1.5707963 1 0 0 100 0 1000"
    )
    close(solve(graph).params["pose"][1, :2, 2], [1, 1], 1e-3)


@pytest.mark.x64
def test_isam_weighs_the_euler_angles_of_a_tilted_edge(read, rng):
    measured, error = np.array([1, 0, 0, 1.5, -0.7, 2]), 1e-6 * rng.normal(size=6)
    rows = [
        ("VERTEX3 0", *[0] * 6),
        ("VERTEX3 1", *(measured + error)),
        ("EDGE3 0 1", *measured, ROOT3),
    ]
    graph = read("\n".join(" ".join(map(str, row)) for row in rows), format="isam")
    close(cost(graph), np.sum((error * [10, 10, 10, 100, 100, 25]) ** 2) / 2, 0, 1e-5)


def test_isam_numbers_its_points_apart(read, tmp_path):
    graph = read("EDGE3 0 1 1 0 0 0 0 1.5707963267948966\nPOINT3 1 0 2 0 3\nPOINT3 0 1 0 0 1")
    close(graph.params["point"], [[1, 2, 3], [0, 0, 1]], 1e-15)
    with pytest.raises(ValueError, match=r"`graph\.fixed` must hold no point with a pose's id"):
        write_graph(tmp_path / "out", replace(graph, fixed={"point": [True, False]}))


@pytest.mark.parametrize("weights", ["10 0 0 10 0 5", "50 0 0 50 0 50", "0.1 0 0 0.1 0 0.01"])
@pytest.mark.parametrize("format", [None, "isam"])
def test_weights_that_fit_two_readings_are_refused(weights, format, read):
    text, diagonal = f"ODOMETRY 0 1 1 0 0 {weights}", np.array(weights.split(), float)[[0, 3, 5]]
    with pytest.raises(ValueError, match=r'line 1: .*convention="isam".*convention="gtsam"'):
        read(text, format=format)
    for convention, power in ("isam", 2), ("gtsam", -1):
        found = read(text, format=format, convention=convention).factors[0].information
        close(found, np.diag(diagonal**power), 0, 1e-15)


def test_public_files_that_do_not_say_what_their_weights_are(data):
    for name in "sphere2500.g2o", "parking-garage.g2o":
        with pytest.raises(ValueError, match=r'convention="g2o".*convention="gtsam"'):
            read_graph(data / name)
    with pytest.raises(ValueError, match=r'format="isam".*format="toro"'):
        read_graph(data / "sphere400.txt")
    sphere = read_graph(data / "sphere400.txt", "isam")
    close(sphere.factors[0].information, np.diag([100, 100, 100, 1e4, 1e4, 625]), 0)


@pytest.mark.parametrize("tag", ["EDGE_SE2_LINE2D", "BR", "EGDE_SE2"])
def test_an_unknown_measurement_is_refused_or_skipped_and_kept(tag, read, tmp_path):
    lines = [f"{tag} 0 1 1 0 0.5", "VERTEX_SE2 0 0 0 0", "ROBOTLASER1 0 1", "VERTEX_TAG 7 a 1"]
    with pytest.raises(ValueError, match=rf"line 1: {tag} is an unknown.*skip=\['{tag}'\]"):
        read("\n".join(lines))
    write_graph(tmp_path / "out", read("\n".join(lines), skip=[tag]))
    assert (tmp_path / "out").read_text().splitlines() == lines


def test_negative_eigenvalues_are_clipped_only_if_they_are_rounding_or_that_is_asked_for(read):
    rounded = read("EDGE_SE2 0 1 1 0 0 0.333333 0.666667 0 1.33333 0 1").factors[0].information
    assert np.linalg.eigvalsh(rounded).min() > -1e-15
    close(rounded, [[1 / 3, 2 / 3, 0], [2 / 3, 4 / 3, 0], [0, 0, 1]], 1e-5)
    text = "\nEDGE_SE2 0 1 1 0 0 1 2 0 1 0 1"
    with pytest.raises(ValueError, match=r"line 2: .*negative eigenvalue.*clip_information=True"):
        read(text)
    clipped = read(text, clip_information=True).factors[0].information
    close(clipped, [[1.5, 1.5, 0], [1.5, 1.5, 0], [0, 0, 1]], 1e-15)


def test_map_coordinates_keep_their_digits_through_a_solve(read, tmp_path):
    graph = read(
        "VERTEX_SE2 0 500000.125 5400000.234 0\nVERTEX_SE2 1 500000 5400000 0\n"
        "EDGE_SE2 0 1 0.011 0.022 0 1 0 0 1 0 1"
    )
    for params in solve(graph).params, {"pose": posegraph.solve(graph).params}:
        write_graph(tmp_path / "out", replace(graph, params=params))
        found = read_graph(tmp_path / "out").params["pose"][:, :2, 2]
        close(found, [[500000.125, 5400000.234], [500000.136, 5400000.256]], 2e-9)
    with pytest.raises(ValueError, match=r"float32, which moves them by 0.23. Solve eagerly"):
        write_graph(tmp_path / "out", replace(graph, params=jax.device_put(solve(graph).params)))


@pytest.mark.parametrize(("group", "convention"), [(se2, None), (se3, "g2o"), (quat_pose, "gtsam")])
@pytest.mark.x64
def test_a_graph_of_priors_and_edges_is_written(group, convention, rng, tmp_path):
    size = 3 if group is se2 else 6
    g, root = group.exp(rng.normal(size=(6, size))), rng.normal(size=(2, size, size))
    factors = [
        prior(group, "T", 2, g[3]),
        between(group, "T", [[0, 1], [2, 1]], g[4:], root @ root.mT),
    ]
    graph = FactorGraph({"T": g[:3]}, {"T": group}, factors, {"T": np.array([False, True, False])})
    write_graph(tmp_path / "out", graph, convention=convention)
    found = read_graph(tmp_path / "out")
    close(errors(found), errors(graph), 0, 1e-12)
    assert found.fixed["pose"].tolist() == [False, True, False]
    for refused, message in [
        (
            replace(graph, factors=[replace(factors[0], loss="huber")]),
            r"factors\[0\]` must .* no loss",
        ),
        (FactorGraph({"T": g, "x": g}, {"T": group, "x": group}, []), "hold only poses"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_graph(tmp_path / "out", refused, convention=convention)


def test_a_file_keeps_its_other_records_when_its_factors_change(read, tmp_path):
    graph = read(PLANE, skip=["EDGE_SE2_XY"])
    added = prior(se2, "pose", 1, np.eye(3))
    write_graph(tmp_path / "out", replace(graph, factors=[*graph.factors, added]))
    written = (tmp_path / "out").read_text("utf-8").splitlines()
    assert {x for x in PLANE.splitlines() if not x.startswith("EDGE_SE2 ")} <= set(written)
    found = read_graph(tmp_path / "out", skip=["EDGE_SE2_XY"])
    close(jax.tree.leaves(found.factors[0]), jax.tree.leaves(graph.factors[0]), 1e-15)
    close(found.factors[1].args, added.args, 0)
    assert found.fixed["pose"].tolist() == graph.fixed["pose"].tolist()


def test_a_fixed_vertex_of_an_unknown_type_is_kept(read, tmp_path):
    lines = ["VERTEX_SE2 0 0 0 0", "VERTEX_LINE2D 2 0 1 -1 -1", "FIX 2"]
    graph = read("\n".join(lines))
    for given in graph, replace(graph, fixed=None):
        write_graph(tmp_path / "out", given)
        assert (tmp_path / "out").read_text().splitlines() == lines


@pytest.mark.parametrize(
    "text", ["ODOMETRY 0 1 1 0 0 .1 0 0 .1 0 .1", "1 1 1\n0 0 1 2" + "\n1" * 12]
)
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_the_same_graph(text, clone, read, tmp_path):
    graph = read(text, convention="gtsam")
    assert clone(graph).groups == graph.groups
    assert clone(graph).factors[0].residual == graph.factors[0].residual
    write_graph(tmp_path / "out", clone(graph))
    close(jax.tree.leaves(read_graph(tmp_path / "out")), jax.tree.leaves(graph), 1e-15)
