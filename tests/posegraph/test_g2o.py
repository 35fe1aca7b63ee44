import itertools
import os
import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import io, posegraph, se2, se3
from jaxrot.posegraph import cost, read_g2o, write_g2o
from tests.helpers import close, matrices

INFORMATION = np.diag([100.0, 200, 300, 400, 500, 600])
INFORMATION[np.triu_indices(6, 1)] = np.arange(1, 16)
UPPER = " ".join(map(str, INFORMATION[np.triu_indices(6)]))
INFORMATION += np.triu(INFORMATION, 1).T
SPACE = f"""VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 1 1 2 3 0 0 0.7071 0.7071
VERTEX_SE3:QUAT 2 1 3 3 0 0 1 1
EDGE_SE3:QUAT 0 1 1 2 3 0 0 0.7071 0.7071 {UPPER}
EDGE_SE3:QUAT 2 1 -1 0 0 0 0 0 -1 {UPPER}
EDGE_SE3:QUAT 2 1 -1 0 0 0 0 0 1 {UPPER}
"""
PLANE = "VERTEX_SE2 4 1 2 0.5\nVERTEX_SE2 9 0 0 -3\nFIX 9\nEDGE_SE2 4 9 1 0 0.25 9 1 2 8 3 7\n"


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "graph.g2o").write_bytes(text.encode(saved_as))
        return read_g2o(tmp_path / "graph.g2o", convention="gtsam", **options)

    return read


def assert_same(a, b, atol=1e-15):
    assert jax.tree.structure(a) == jax.tree.structure(b)  # This compares the ids.
    close(jax.tree.leaves(a), jax.tree.leaves(b), atol)


@pytest.mark.x64
def test_every_entry_is_in_its_place(read):
    graph = read(SPACE)
    close(graph.information, INFORMATION, 0)
    close(graph.poses[1, :3], np.c_[matrices([0, 0, np.pi / 2]), [1, 2, 3]], 1e-15)
    assert graph.edges.tolist() == [[0, 1], [2, 1], [2, 1]]
    close(cost(graph), 0, 1e-25)
    graph = read(PLANE)
    close(graph.information[0], [[9, 1, 2], [1, 8, 3], [2, 3, 7]], 0)
    close(se2.log(graph.poses[1]), [0, 0, -3], 1e-15)
    assert (graph.ids.tolist(), graph.fixed.tolist()) == ([4, 9], [False, True])


LINES = SPACE.splitlines()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SPACE, "utf-8-sig"),
        (SPACE.replace("\n", "\r\n").replace(" ", "\t"), "utf-8"),
        (SPACE.replace("\n", " \r").strip() + "\x1a", "utf-8"),
        ("# Größe\n\n" + SPACE.replace("\n", " # note\n\n  "), "cp1252"),
        ("\n".join(LINES[3:] + LINES[2::-1] + LINES[:1]), "utf-8"),
        ("\n".join(LINES[3:]), "utf-8"),
        ("\n".join(LINES[1:2] + LINES[3:]), "utf-8"),
    ],
    ids=["bom", "crlf", "cr", "comments", "order", "edges", "vertex"],
)  # fmt: skip
@pytest.mark.x64
def test_files_as_people_have_them(text, encoding, read):
    assert_same(read(text, encoding), read(SPACE), 2e-15)


@pytest.mark.parametrize("large", [2**63 - 1, 2**64 - 1])
@pytest.mark.filterwarnings("ignore:.*32-bit ids")
def test_ids_keep_64_bits_through_jit_and_writing(large, read, tmp_path):
    graph = jax.jit(lambda graph: graph)(
        read(PLANE.replace(" 9 0", f" {large} 0").replace("4 9", f"4 {large}").replace("FIX 9", ""))
    )
    write_g2o(tmp_path / "out.g2o", graph)
    assert read_g2o(tmp_path / "out.g2o").ids.tolist() == [4, large]


@pytest.mark.parametrize("text", [SPACE, PLANE, LINES[1]], ids=["3D", "2D", "no edges"])
def test_round_trip(text, read, tmp_path):
    write_g2o(tmp_path / "out.g2o", read(text))
    assert_same(read_g2o(tmp_path / "out.g2o"), read(text))


@pytest.mark.parametrize(
    "record",
    ["EDGE_PRIOR_SE2 4 100 200 0 1 0 0 1 0 1", "EDGE_SE2_XY 4 3 1 1 1 0 1", "EDGE_NEW 4 1"],
)
def test_no_measurement_is_left_out_unless_that_is_asked_for(record, read):
    tag, text = record.split()[0], f"{PLANE}{record}\nVERTEX_XY 3 1 1\nROBOTLASER1 0 1.5"
    with pytest.raises(ValueError, match=rf"line 5: .*{tag}.*skip=\['{tag}'\]"):
        read(text)
    assert_same(read(text, skip=[tag]), read(PLANE), 0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (LINES[3][:-6], "EDGE_SE3:QUAT needs 30 numbers, got 29"),
        ("EDGE_S", "the line is cut off"),
        ("VERTEX_SE3:QUAT 5 nan 0 0 0 0 0 1", "expected a finite number.*'nan'"),
        ("VERTEX_SE3:QUAT 5 0,5 0 0 0 0 0 1", "expected a finite number, got '0,5'"),
        ("VERTEX_SE3:QUAT 5.5 0 0 0 0 0 0 1", "expected an id"),
        ("VERTEX_SE3:QUAT 5 0 0 0 0 0 0 0", "the quaternion is zero"),
        ("VERTEX_SE3:QUAT 0 9 0 0 0 0 0 1", "vertex 0 already has a different pose"),
        ("VERTEX_SE2 5 0 0 0", "VERTEX_SE2 follows 3D records"),
        ("0 0 1 0", "expected a record type"),
        ("FIX 0 77", "FIX names 77"),
    ],
)
def test_bad_lines(line, message, read):
    with pytest.raises(ValueError, match=f"graph.g2o, line 7: {message}"):
        read(SPACE + line)


def test_a_file_without_poses(read):
    with pytest.raises(ValueError, match="VERTEX3 is a record of toro"):
        read("VERTEX3 0 0 0 0 0 0 0")
    with pytest.raises(ValueError, match="holds no poses"):
        read("VERTEX_XY 0 0 0")


def test_a_failed_write_leaves_the_old_file(read, tmp_path, monkeypatch):
    graph, path = read(PLANE), tmp_path / "graph.g2o"
    with pytest.raises(ValueError, match=r"`graph.poses` must be finite"):
        write_g2o(path, replace(graph, poses=graph.poses * np.nan))

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_g2o(path, graph)
    assert (path.read_text(), list(tmp_path.iterdir())) == (PLANE, [path])


@pytest.mark.parametrize(("name", "group", "size"), [("plane", se2, 3), ("space", se3, 6)])
@pytest.mark.x64
def test_files_of_format_version_1_still_open(name, group, size):
    path, v = (
        Path(__file__).with_name(f"version1_{name}.g2o"),
        np.arange(1, 3 * size + 1).reshape(3, size) / 7,
    )
    graph, whole = (f(path, convention="gtsam") for f in (read_g2o, io.read_graph))
    assert (graph.ids.tolist(), graph.edges.tolist()) == ([-4, 7, 2**40], [[0, 1], [2, 1]])
    assert graph.fixed.tolist() == whole.fixed["pose"].tolist() == [False, True, False]
    close(
        (graph.poses, whole.params["pose"], graph.measurements),
        (group.exp(v), group.exp(v), group.exp(-v[:2])),
        1e-14,
    )
    close(graph.information, np.eye(size) + 1 / 3, 0)


def test_conventions(tmp_path):
    unit_information = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
    (path := tmp_path / "a.g2o").write_text(
        f"{LINES[0]}\nVERTEX_SE3:QUAT 1 0 0 0 0 0 0.1 {0.99**0.5}\n"
        f"EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {unit_information}"
    )
    with pytest.raises(ValueError, match=r'line 3: .*convention="g2o".*convention="gtsam"'):
        read_g2o(path)
    close(2 * cost(read_g2o(path, convention="gtsam")), 0.0401, 5e-5)
    close(2 * cost(graph := read_g2o(path, convention="g2o")), 0.01, 0, 0.01)
    close(
        (whole := io.read_graph(path, convention="g2o")).factors[0].information,
        graph.information,
        0,
    )
    with pytest.raises(
        ValueError, match=r'`convention` must .*convention="g2o".*convention="gtsam"'
    ):
        write_g2o(path, jax.device_put(graph))
    # It is written as it was read, unless another convention is asked for. The file says which.
    for given, (convention, last) in itertools.product(
        (graph, whole), [(None, 1), ("gtsam", 0.25)]
    ):
        write_g2o(path, given, convention=convention)
        assert float(re.search("EDGE.*", path.read_text())[0].split()[-1]) == last
        close(read_g2o(path).information, graph.information, 0)
    with pytest.raises(ValueError, match="the conventions 'g2o' and 'gtsam' at once"):
        read_g2o(path, convention="g2o")


@pytest.mark.slow
def test_g2os_own_optimum(data):
    path = data / "smallGrid3D.g2o"
    graph, weights = (
        read_g2o(path, convention="g2o"),
        read_g2o(path, convention="gtsam").information,
    )
    T = np.asarray(posegraph.solve(graph).params)[np.asarray(graph.edges)]
    E = np.linalg.solve(T[:, 0] @ graph.measurements, T[:, 1])
    r = np.c_[E[:, :3, 3], Rotation.from_matrix(E[:, :3, :3]).as_quat(canonical=True)[:, :3]]
    close(np.einsum("mi,mij,mj", r, weights, r), 458.2, 0, 0.01)


@pytest.mark.parametrize("text", [PLANE, SPACE + "FIX 1"], ids=["2D", "3D"])
@pytest.mark.x64
def test_gtsam_opens_what_is_written(text, read, tmp_path):
    gtsam = pytest.importorskip("gtsam")

    write_g2o(path := tmp_path / "out.g2o", graph := read(text))
    factors, values = gtsam.readG2o(str(path), text != PLANE)
    assert (factors.size(), values.size()) == (len(graph.edges), len(graph.poses))
    close(cost(graph), factors.error(values), 1e-12, 1e-12)


def test_ids_that_g2o_cannot_read_bring_a_warning(read, tmp_path):
    with pytest.warns(UserWarning, match="g2o reads only non-negative 32-bit ids"):
        write_g2o(tmp_path / "out.g2o", replace(read(PLANE), ids=np.array([-1, 2])))


def test_map_coordinates_keep_their_digits(read, tmp_path):
    graph = read(PLANE.replace("9 0 0", "9 0 5400000.234"))
    write_g2o(tmp_path / "out.g2o", replace(graph, poses=posegraph.solve(graph).params))
    found = read_g2o(tmp_path / "out.g2o")
    assert found.poses[1, 1, 2] == 5400000.234
    close(cost(found), 0, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("text", [SPACE, PLANE], ids=["space", "plane"])
def test_what_read_graph_gives_serves_as_a_pose_graph(text, read, tmp_path):
    poses, factors = read(text), io.read_graph(tmp_path / "graph.g2o", convention="gtsam")
    for function in posegraph.solve, posegraph.errors, cost, posegraph.analyse:
        close(jax.tree.leaves(function(factors)), jax.tree.leaves(function(poses)), 1e-6, 1e-6)
    write_g2o(tmp_path / "again.g2o", factors)
    assert_same(read_g2o(tmp_path / "again.g2o"), poses, 1e-13)


def test_reads_of_one_file_share_a_trace(tmp_path):
    path, traces = tmp_path / "graph.g2o", []
    path.write_text(PLANE)

    @jax.jit
    def traced_cost(graph):
        traces.append(graph)
        return cost(graph)

    close([traced_cost(io.read_graph(path)) for _ in range(3)], [cost(read_g2o(path))] * 3, 0, 1e-6)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ("VERTEX_XY 5 1 1\nEDGE_SE2_XY 4 5 1 1 1 0 1", "the variables"),
        ("EDGE_PRIOR_SE2 4 0 0 0 1 0 0 1 0 1", "a prior"),
    ],
)
def test_a_graph_with_more_than_poses_and_edges_is_refused(record, cause, tmp_path):
    (tmp_path / "graph.g2o").write_text(f"{PLANE}{record}\n")
    with pytest.raises(ValueError, match=f"only poses and plain edges.*{cause}"):
        posegraph.solve(io.read_graph(tmp_path / "graph.g2o"))
