import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import se3
from jaxrot.io import read_trajectory, write_trajectory
from tests.helpers import AWKWARD, close, matrices

pytestmark = pytest.mark.versions


@pytest.mark.parametrize(
    ("name", "time", "position", "quaternion"),
    [
        (
            "freiburg1_xyz-groundtruth.txt",
            1305031098.6659,
            [1.3563, 0.6305, 1.638],
            [0.6132, 0.5962, -0.3311, -0.3986],
        ),
        (
            "V102_groundtruth_start.csv",
            1403715524.907143168,
            [0.515356, 1.996773, 0.971104],
            [0.789985, -0.205376, 0.554528, 0.161996],
        ),
    ],
)
def test_public_files(name, time, position, quaternion, data):
    times, poses = read_trajectory(data / name)
    assert (times[0], poses[0, :3, 3].tolist()) == (time, position)
    close(poses[0, :3, :3], Rotation.from_quat(quaternion).as_matrix(), 1e-15)


def test_kitti_keeps_its_digits(data):
    times, poses = read_trajectory(data / "KITTI_00_gt.txt")
    assert times is None
    close(poses[:, :3].reshape(-1, 12), np.loadtxt(data / "KITTI_00_gt.txt"), 0)


@pytest.mark.parametrize("format", ["tum", "euroc", "kitti"])
@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.x64
def test_round_trip(format, start, rng, tmp_path):
    poses = np.asarray(se3.from_parts(matrices(AWKWARD), rng.normal(5e6, 1, AWKWARD.shape)))
    times = None if format == "kitti" else start + rng.uniform(size=len(poses)).round(9)
    write_trajectory(tmp_path / "out.bz2", poses, times, format)
    close(read_trajectory(tmp_path / "out.bz2"), (times, poses), 1e-15)


def test_the_order_of_a_quaternion_is_never_guessed(tmp_path):
    def read(text, format=None):
        (tmp_path / "file").write_text(text)
        return read_trajectory(tmp_path / "file", format)

    row, half_turn = "1403715524907143168,0,0,0,1,0,0,0", np.diag([1, -1, -1, 1])
    with pytest.raises(ValueError, match=r"line 1: rows of 8 cells could be TUM.*pass format="):
        read(row)
    close(read(row, "euroc").poses, np.eye(4), 0)
    close(read("t,x,y,z,qx,qy,qz,qw\n" + row).poses, half_turn, 0)
    close(read("# time x y z qw qx qy qz\n2.5 0 0 0 1 0 0 0"), (2.5, np.eye(4)), 0)
    with pytest.raises(ValueError, match="the header has the rotation as wxyz, and tum as xyzw"):
        read("t x y z qw qx qy qz\n2.5 0 0 0 1 0 0 0", "tum")
    with pytest.raises(ValueError, match="line 1: the quaternion is not of unit length"):
        read("2.5 0 0 0 1 5 6 7")


@pytest.mark.parametrize("format", ["tum", "euroc", "kitti"])
def test_a_lost_frame_is_written_and_comes_back(format, tmp_path):
    poses = np.stack([np.full((4, 4), np.nan), np.eye(4)])
    write_trajectory(tmp_path / "out", poses, format=format)
    np.testing.assert_array_equal(read_trajectory(tmp_path / "out").poses, poses)


MOVED = np.tile(np.eye(4) + np.eye(4, k=3), (3, 1, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MOVED.mT,), "`poses` must have the last row.*Transpose"),
        ((MOVED * [1.01, 1.01, 1.01, 1],), "`poses` must each hold a rotation, got a scale"),
        ((MOVED * [1, 1, -1, 1],), "a reflection at index 0"),
        ((MOVED * [1, 1, 1, np.nan],), "`poses` must be finite"),
        ((MOVED, np.float32(1.7e9 + np.arange(3) / 30)), "`times` must keep their digits"),
        ((MOVED[:1], np.float32([1.7e9])), "`times` must keep their digits"),
        ((MOVED, [0, 1, 2], "kitti"), '`times` must be None, as "kitti" has no place'),
    ],
)
def test_what_a_file_would_lose_is_refused(arguments, message, tmp_path):
    write_trajectory(path := tmp_path / "out", np.float32(MOVED), np.float32([0, 0.1, 0.2]))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        write_trajectory(path, *arguments)
    assert path.read_bytes() == before
