import re
from itertools import islice

import numpy as np
import pytest

from examples import imu_gps
from jaxrot import posegraph, se3
from tests.helpers import close

pytestmark = pytest.mark.slow


@pytest.fixture
def numbers(run):
    """The numbers on each line that an example prints, by the line's first word or two."""

    def numbers(*command):
        lines = [line.split("  ", 1) for line in run(*command).splitlines() if "  " in line]
        return {k: [float(x) for x in re.findall(r"-?\d[\d.e+-]*", rest)] for k, rest in lines}

    return numbers


@pytest.mark.optimised
def test_monte_carlo(numbers, tmp_path):
    printed = numbers("monte_carlo", "--samples", "1e5")
    mean, stderr = printed["estimate"]
    close(mean, -0.2075180, 4 * stderr)
    assert printed["log evidence"][0] > printed["of noise alone"][0] + 30
    assert printed["effective count"][0] > 100
    assert printed["within 30°"][0] > 0.5  # Of all rotations, under 1% are.
    assert all((tmp_path / f"{name}.png").exists() for name in ("monte_carlo", "posterior"))


@pytest.mark.optimised
def test_spinning_bodies(numbers, tmp_path):
    printed = numbers("spinning_bodies", "--bodies", 200)
    assert printed["farthest target"][0] > 175
    assert max(printed["worst miss"] + printed["worst end speed"]) < 0.05
    assert (tmp_path / "spinning_bodies.png").exists()


@pytest.mark.optimised
def test_pose_graph(numbers, tmp_path):
    printed = numbers("pose_graph", "-o", "out.g2o")
    # Twice the optimal cost is χ², with six degrees of freedom for each loop closure.
    close(printed["cost after"], 3 * 1450, 4 * (3 * 1450) ** 0.5)
    close(posegraph.cost(posegraph.read_g2o(tmp_path / "out.g2o")), printed["cost after"][0], 0.01)
    assert (tmp_path / "pose_graph.png").exists()
    assert 30 <= numbers("pose_graph", "--loss", "truncated")["rejected"][0] <= 30 + 0.01 * 2949


def test_imu_with_every_tenth_fix_of_a_real_drive(data, numbers, tmp_path):
    files = data / "KittiEquivBiasedImu.txt", data / "KittiGps_converted.txt"
    printed = numbers("imu_gps", *files)
    close(printed["straight lines"], [8.90], 0.01)
    assert printed["with the IMU"][0] <= 0.79  # As GTSAM.
    assert (tmp_path / "imu_gps.png").exists()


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


@pytest.mark.optimised
@pytest.mark.needs("flax.nnx")
def test_flow_matching(numbers, tmp_path):
    printed = numbers("flow_matching", "--steps", 2000)
    close(printed["mode shares"], [0.4, 0.3, 0.2, 0.1], 0.04)
    assert (tmp_path / "flow_matching.png").exists()


@pytest.mark.optimised
@pytest.mark.needs("flax.nnx")
def test_camera_refinement(numbers, tmp_path):
    before, after = numbers("camera_refinement")["mean error"]
    assert 7 < before < 9
    assert after < 0.1
    assert (tmp_path / "camera_refinement.png").exists()


def test_edge_weights(numbers, tmp_path):
    printed = numbers("edge_weights", "--steps", 40, "--drives", 40)
    assert printed["learned weights"][0] < 0.7 * printed["uniform weights"][0]
    assert (tmp_path / "edge_weights.png").exists()


@pytest.mark.optimised
@pytest.mark.needs("flax.nnx")
def test_rotation_heads(numbers, tmp_path):
    printed = numbers("rotation_heads", "--steps", 1000, "--heads", "4D", "6D")
    assert printed["4D"][-1] > 90
    assert printed["6D"][-1] < 20
    assert (tmp_path / "rotation_heads.png").exists()


@pytest.mark.parametrize(
    ("name", "file", "before", "after"),
    [
        ("bundle_adjustment", "problem-21-11315-pre.txt", 4413239.31, 30378.636),
        ("landmark_slam", "victoria_park.txt --convention=gtsam", 66509018, 3092.061),
        ("pose_graph", "w100.graph", 38.54458, 0.568927),
    ],
)
def test_public_optima(name, file, before, after, data, numbers):
    file, *options = file.split()
    printed = numbers(name, data / file, *options)
    close(printed["cost before"] + printed["cost after"], [before, after], 0, 1e-6)


@pytest.mark.parametrize("name", ["bundle_adjustment", "landmark_slam"])
def test_made_up_problems(name, numbers, tmp_path):
    printed = numbers(name)
    assert printed["cost after"][0] < printed["cost before"][0] / 100
    assert (tmp_path / f"{name}.png").exists()


def test_inverse_kinematics(numbers, tmp_path):
    printed = numbers("inverse_kinematics", "--targets", 50)
    assert printed["targets reached"][0] == 50
    assert printed["past a limit"] == [0]
    assert (tmp_path / "inverse_kinematics.png").exists()


@pytest.mark.optimised
@pytest.mark.needs("flax.nnx")
def test_symmetric_object(numbers):
    printed = numbers("symmetric_object", "--steps", 1000)
    assert printed["search"][0] < 10 < 30 < printed["one rotation"][0]
    shares = printed["mode shares"]
    close(shares, [0.25] * 4, 0.12)
    assert sum(shares) > 0.95, "there is weight outside the modes"
