import re

import pytest

from examples.align_trajectory import read_pair
from jaxrot import io

POSE = "1 0 0 0 0 1 0 0 0 0 1 0\n"


@pytest.mark.slow
def test_made_up_pair(run, tmp_path):
    printed = run("align_trajectory")
    assert "rotation vector   (-0.0" in printed
    assert (tmp_path / "align_trajectory.png").stat().st_size > 10_000


@pytest.mark.slow
def test_kitti(run, data):
    files = data / "KITTI_00_gt.txt", data / "KITTI_00_ORB.txt"
    printed = run("align_trajectory", *files)
    for figure in "(0.02241199, 0.01756178, -0.00381306)", "1.303450 m", "0.756301°":
        assert figure in printed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POSE + "1 2 3\n", r"b.txt, line 2: expected 12 cells, got 3"),
        (POSE + "\n" + POSE.replace("1", "x"), r"b.txt, line 3: expected a finite number.*'x'"),
        (POSE.replace("1", "nan"), r"b.txt, line 1: a cell of the pose is empty or not finite"),
        (POSE, r"a.txt has 2 and .*b.txt has 1"),
        (3 * POSE, r"a.txt has 2 and .*b.txt has 3"),
        ("", r"b.txt holds no poses"),
    ],
)
def test_bad_files(text, message, tmp_path):
    (tmp_path / "a.txt").write_text(2 * POSE, encoding="utf-8-sig")
    (tmp_path / "b.txt").write_text(text, encoding="utf-8-sig")
    with pytest.raises(ValueError, match=message):
        read_pair(tmp_path / "a.txt", tmp_path / "b.txt")


@pytest.mark.slow
def test_evos_figure_and_mixed_formats_with_a_scale(run, data, tmp_path):
    files = data / "freiburg1_xyz-groundtruth.txt", data / "freiburg1_xyz-rgbdslam.txt"
    printed = run("align_trajectory", *files)
    assert re.search("poses +785\n.*RMSE +0.013470 m", printed, re.DOTALL)
    times, poses = io.read_trajectory(files[0])
    poses[:, :3, 3] /= 2
    io.write_trajectory(tmp_path / "half.csv", poses[::3], times[::3], "euroc")
    printed = run("align_trajectory", files[0], "half.csv", "--scale")
    assert re.search("scale +2.000000\n.*RMSE +0.000000 m", printed, re.DOTALL)
