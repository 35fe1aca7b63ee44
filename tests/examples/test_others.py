import re
from itertools import islice

import numpy as np
import pytest

from examples import imu_gps
from jaxrot import posegraph, se3
from tests.helpers import close, run_example


def numbers(name, *arguments, cwd):
    """The numbers on each line that the example prints, by the line's first word or two."""
    result = run_example(name, *arguments, cwd=cwd)
    assert result.returncode == 0, result.stderr
    lines = [line.split("  ", 1) for line in result.stdout.splitlines() if "  " in line]
    return {label: [float(x) for x in re.findall(r"-?\d[\d.e+-]*", rest)] for label, rest in lines}


@pytest.mark.heavy
def test_monte_carlo(tmp_path):
    printed = numbers("monte_carlo.py", "--samples", "1e6", cwd=tmp_path)
    mean, stderr = printed["estimate"]
    close(mean, -0.2075180, 4 * stderr)
    assert printed["log evidence"][0] > printed["of noise alone"][0] + 30
    assert printed["effective count"][0] > 100
    assert printed["within 30°"][0] > 0.5  # Of all rotations, under 1% are.
    assert all((tmp_path / f"{name}.png").exists() for name in ("monte_carlo", "posterior"))


@pytest.mark.heavy
def test_spinning_bodies(tmp_path):
    printed = numbers("spinning_bodies.py", "--bodies", 200, cwd=tmp_path)
    assert printed["farthest target"][0] > 175
    assert max(printed["worst miss"] + printed["worst end speed"]) < 0.05
    assert (tmp_path / "spinning_bodies.png").exists()


@pytest.mark.slow
def test_pose_graph(tmp_path):
    printed = numbers("pose_graph.py", "-o", "out.g2o", cwd=tmp_path)
    # Twice the optimal cost is χ², with six degrees of freedom for each loop closure.
    close(printed["cost after"], 3 * 1450, 4 * (3 * 1450) ** 0.5)
    close(posegraph.cost(posegraph.read_g2o(tmp_path / "out.g2o")), printed["cost after"][0], 0.01)
    assert (tmp_path / "pose_graph.png").exists()


@pytest.mark.slow
def test_pose_graph_rejects_the_false_closures(tmp_path):
    printed = numbers("pose_graph.py", "--loss", "truncated", cwd=tmp_path)
    assert 30 <= printed["rejected"][0] <= 30 + 0.01 * 2949


@pytest.mark.slow
def test_imu_with_every_tenth_fix_of_a_real_drive(data, tmp_path):
    files = data / "KittiEquivBiasedImu.txt", data / "KittiGps_converted.txt"
    printed = numbers("imu_gps.py", *files, cwd=tmp_path)
    close(printed["straight lines"], [8.90], 0.01)
    assert printed["with the IMU"][0] <= 0.79  # As GTSAM.


@pytest.mark.exhaustive
@pytest.mark.slow
def test_imu_on_a_made_up_drive(tmp_path):
    assert numbers("imu_gps.py", cwd=tmp_path)["with the IMU"][0] < 0.2
    assert (tmp_path / "imu_gps.png").exists()


@pytest.mark.slow
@pytest.mark.x64
def test_a_fixed_lag_smoother_ends_where_the_whole_graph_does(compilations):
    *readings, stamps, fixes = imu_gps.make_drive(seconds=40)
    drive = *readings, stamps, fixes, np.arange(len(fixes)) % 2 == 0
    windows = imu_gps.smooth(*drive, 6, imu_gps.advance)
    list(islice(windows, 2))
    compilations.clear()
    *_, (last, covariance) = windows
    assert compilations == []
    ((whole, expected),) = imu_gps.smooth(*drive, len(fixes))
    # They differ only by where the old states were linearised, which is well within the noise.
    deviations = np.sqrt(expected.diagonal())
    close(se3.minus(last.params["pose"][-1], whole.params["pose"][-1]) / deviations, 0, 0.25)
    close(covariance.diagonal(), expected.diagonal(), 0, 0.05)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_imu_in_windows_on_a_real_drive(data, tmp_path):
    files = data / "KittiEquivBiasedImu.txt", data / "KittiGps_converted.txt"
    printed = numbers("imu_gps.py", *files, "--window", cwd=tmp_path)
    # Without the later fixes it is a little further off than the whole graph, at 0.79 m.
    assert 0.79 < printed["with the IMU"][0] < 1.5
    assert 0 < printed["a step"][0] <= printed["a step"][1]


@pytest.mark.heavy
@pytest.mark.needs("flax.nnx")
def test_flow_matching(tmp_path):
    printed = numbers("flow_matching.py", "--steps", 2000, cwd=tmp_path)
    close(printed["mode shares"], [0.4, 0.3, 0.2, 0.1], 0.04)
    assert (tmp_path / "flow_matching.png").exists()


@pytest.mark.slow
def test_camera_pose(tmp_path):
    printed = numbers("camera_pose.py", "--cameras", 50, cwd=tmp_path)
    assert printed["cameras solved"] == [50, 50]
    close(printed["focal length"][1], 800, 2)


@pytest.mark.heavy
def test_edge_weights(tmp_path):
    printed = numbers("edge_weights.py", "--steps", 200, "--drives", 60, cwd=tmp_path)
    assert printed["learned weights"][0] < 0.7 * printed["uniform weights"][0]
    assert (tmp_path / "edge_weights.png").exists()


@pytest.mark.heavy
@pytest.mark.needs("flax.nnx")
def test_rotation_heads(tmp_path):
    printed = numbers("rotation_heads.py", "--steps", 1000, "--heads", "4D", "6D", cwd=tmp_path)
    assert printed["4D"][-1] > 90
    assert printed["6D"][-1] < 20
    assert (tmp_path / "rotation_heads.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "before", "after"),
    [
        ("bundle_adjustment", "problem-21-11315-pre.txt", 4413239.31, 30378.636),
        ("landmark_slam", "victoria_park.txt", 66509018, 3092.061),
        ("pose_graph", "w100.graph", 38.54458, 0.568927),
    ],
)
def test_public_optima(name, file, before, after, data, tmp_path):
    printed = numbers(f"{name}.py", data / file, cwd=tmp_path)
    close(printed["cost before"] + printed["cost after"], [before, after], 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bundle_adjustment", "landmark_slam"])
def test_made_up_problems(name, tmp_path):
    printed = numbers(f"{name}.py", cwd=tmp_path)
    assert printed["cost after"][0] < printed["cost before"][0] / 100
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.heavy
def test_inverse_kinematics(tmp_path):
    printed = numbers("inverse_kinematics.py", "--targets", 500, cwd=tmp_path)
    assert printed["targets reached"][0] >= 499
    assert printed["past a limit"] == [0]
    assert (tmp_path / "inverse_kinematics.png").exists()


@pytest.mark.heavy
@pytest.mark.needs("flax.nnx")
def test_symmetric_object(tmp_path):
    printed = numbers("symmetric_object.py", "--steps", 1000, cwd=tmp_path)
    assert printed["search"][0] < 10 < 30 < printed["one rotation"][0]
    shares = printed["mode shares"]
    close(shares, [0.25] * 4, 0.12)
    assert sum(shares) > 0.95, "there is weight outside the modes"
