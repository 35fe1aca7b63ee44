import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot.io import read_trajectory
from tests.helpers import close

HEADER = "# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n"
WHOLE_HEADER = f"# Two lines for each image:\n{HEADER}#   POINTS2D[] as (X, Y, POINT3D_ID)\n"
POINTS = ["", "1.5 2 -1", "1 1 0 0 0 1 2 3 1", "10.5 20.25 7 " * 4, "10.5 20.25 -1 " * 50]


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "images.txt").write_text(text)
        return read_trajectory(tmp_path / "images.txt", *arguments, **options)

    return read


@pytest.mark.parametrize("points", POINTS[:2])
def test_one_camera(points, read):
    times, poses = read(f"{HEADER}7 1 0 0 0 1 2 3 1 a.png\n{points}\n")
    assert times is None
    close(poses, [[[1, 0, 0, -1], [0, 1, 0, -2], [0, 0, 1, -3], [0, 0, 0, 1]]], 0)


@pytest.mark.parametrize(("header", "format"), [(WHOLE_HEADER, None), ("", "colmap")])
def test_each_pose_takes_what_its_camera_sees_into_the_world(header, format, read, rng):
    names = ["a;1.jpg", "#1.jpg", "0003", "left/b 2 #4.png", "e,f.png"]
    R, t, point = Rotation.random(5, rng=rng), rng.normal(size=(5, 3)), rng.normal(size=3)
    numbers = np.c_[R.as_quat(scalar_first=True), t].tolist()
    lines = (
        f"{9 - k} {' '.join(map(str, numbers[k]))} 1 {names[k]}\n{POINTS[k]}\n" for k in range(5)
    )
    poses = read(header + "".join(lines), format).poses
    seen = np.c_[R.apply(point) + t, np.ones(5)]
    close((poses @ seen[..., None])[:, :3, 0], point, 1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("7 1 0 0 0 1 2 3 1 a.png", {}, 'format="colmap"'),
        (
            f"{HEADER}7 1 0 0 0 1 2 3 1 a.png\n\n8 0.6 0.8 0 0 1.5 2 3 1",
            {},
            "line 4: expected IMAGE_ID",
        ),
        (f"{HEADER}7 1 0 0 0 1 2 3 1 a.png\n1.5 2 -1 3.5", {}, "line 3: expected IMAGE_ID"),
        (f"{HEADER}7 2 0 0 0 1 2 3 1 a.png", {}, "line 2: the quaternion is not of unit length"),
        (f"{HEADER}7 1 0 0 0 1 2 3 1 a.png", {"format": "euroc"}, "the header is COLMAP's"),
        (
            "7 1 0 0 0 1 2 3 1 a.png",
            {"format": "colmap", "columns": "x y z qx qy qz qw"},
            "`columns` must be None",
        ),
    ],
)
def test_refusals(text, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
