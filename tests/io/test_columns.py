"""Trajectories as other programs write them: the right poses, or an error with the cure."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxrot.io import read_trajectory, write_trajectory
from jaxrot.io._header import KNOWN
from tests.helpers import close

Q = np.array([1, 2, 4, 10]) / 11
POSE = np.block([[Rotation.from_quat(Q).as_matrix(), np.c_[[5, 6, 7]]], [np.eye(4)[3:]]])
CELLS = dict(zip(["qx", "qy", "qz", "qw"], Q, strict=True)) | {"x": 5, "y": 6, "z": 7}
CELLS |= {f"r{i + 1}{j + 1}": POSE[i, j] for i in range(3) for j in range(3)}
LAST, FIRST = "x y z qx qy qz qw", "x y z qw qx qy qz"
NAMES = LAST.replace(" ", ",")
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"
NS, UNIX = "1403715524907143168", 1403715524.907143168
ROS_POSE = [*(f"position.{k}" for k in "xyz"), *(f"orientation.{k}" for k in "xyzw")]


def row(names, separator=","):
    return separator.join(str(CELLS.get(name, name)) for name in names.split(" "))


def ros(prefix):
    return ",".join(prefix + name for name in ROS_POSE)


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "file").write_text(text, "utf-8")
        return read_trajectory(tmp_path / "file", *arguments, **options)

    return read


@pytest.mark.parametrize(
    ("header", "cells", "time"),
    [
        ("time,x,y,z,w,x,y,z", f"0.5 {FIRST}", 0.5),
        ("time,x,y,z,x,y,z,w", f"0.5 {LAST}", 0.5),
        ("time,x,y,z,w,x.1,y.1,z.1", f"0.5 {FIRST}", 0.5),
        (f"exposure_time,timestamp,{NAMES}", f"0.01 5.5 {LAST}", 5.5),
        (f"sec,usec,{NAMES}", f"5 500000 {LAST}", 5.5),
        (f"tv_sec,tv_nsec,{NAMES}", f"5 500000000 {LAST}", 5.5),
        (f"usec,sec,{NAMES}", f"500000 5 {LAST}", 5.5),
        (f"time,msec,{NAMES}", f"5 500 {LAST}", 5.5),
        ("t,vn,ve,vd,qw,qx,qy,qz,north,east,down", "5.5 9 9 9 qw qx qy qz x y z", 5.5),
        ("t,qx,qy,qz,qw,pos_std_x,pos_std_y,pos_std_z,x,y,z", "5.5 qx qy qz qw 9 9 9 x y z", 5.5),
        (f"t,{NAMES},error [mm]", f"5.5 {LAST} 9", 5.5),
        ("time,px,py,pz,ow,ox,oy,oz", f"0.5 {FIRST}", 0.5),
        ("time [ms],x [m],y [m],z [m],qx,qy,qz,qw", f"500 {LAST}", 0.5),
        ("timestamp_ns,x,y,z,qx,qy,qz,qw", f"500000000 {LAST}", 0.5),
        ("timeMs,PosX,PosY,PosZ,QuatW,QuatX,QuatY,QuatZ", f"500 {FIRST}", 0.5),
        ("t,x,y,z,qx,qy,qz,qw\nms,m,m,m,-,-,-,-", f"500 {LAST}", 0.5),
        ("# timestamps in microseconds", f"500000 {LAST}", 0.5),
        ("t,east,north,up,qw,qx,qy,qz", f"3 {FIRST}", 3),
        (",t,x,y,z,qx,qy,qz,qw", f"0 0.5 {LAST}", 0.5),
        (",x,y,z,qx,qy,qz,qw", f"0 {LAST}", None),
        ("Unnamed: 0,x,y,z,qx,qy,qz,qw", f"0 {LAST}", None),
        (",0,1,2,3,4,5,6,7", f"0 0.5 {LAST}", 0.5),
        (",0,1,2,3,4,5,6", f"0 {LAST}", None),
        (",t,x,y,z,qx,qy,qz,qw", f" 0.5 {LAST}", 0.5),
        ("# format: timestamp tx ty tz qx qy qz qw", f"0.5 {LAST}", 0.5),
        ("# timestamp (ms) tx ty tz qx qy qz qw", f"500 {LAST}", 0.5),
        ("# this is what run three of four gave", f"0.5 {LAST}", 0.5),
        ("# timestamp(s) tx ty tz qx qy qz qw Pr11 Pr12 Pr13", f"0.5 {LAST} 1 0 0", 0.5),
        ("#sec,nsec,x,y,z,qx,qy,qz,qw", f"7 250000000 {LAST}", 7.25),
        (
            "%time,field.header.seq,field.header.stamp,field.header.frame_id," + ros("field.pose."),
            f"9000000000 1 500000000 map {LAST}",
            0.5,
        ),
        (
            "Time,header.stamp.secs,header.stamp.nsecs,header.frame_id," + ros("pose.pose."),
            f"9.5 7 250000000  {LAST}",
            7.25,
        ),
        ("t,r00,r01,r02,r10,r11,r12,r20,r21,r22,tx,ty,tz",
         "0.5 r11 r12 r13 r21 r22 r23 r31 r32 r33 x y z", 0.5),
        ("", LAST, None),
        ("", f"0.5 {MATRIX}", 0.5),
        ("", f"{MATRIX} 0 0 0 1", None),
        ("", f"{NS} {MATRIX} 0 0 0 1", UNIX),
        ("", f"{NS} {FIRST}" + " 0" * 9, UNIX),
    ],
)  # fmt: skip
def test_what_other_programs_write(header, cells, time, read):
    times, poses = read(f"{header}\n{row(cells)}\n")
    assert times is None if time is None else times.tolist() == [time]
    close(poses, POSE, 1e-15)


@pytest.mark.parametrize(
    ("header", "cells", "time", "doubt"),
    [
        ("time,x,y,z,q0,q1,q2,q3", f"0.5 {FIRST}", 0.5, "scalar first"),
        ("timestamp [us],x,y,z,vx,vy,vz,q[0],q[1],q[2],q[3]",
         "5e5 x y z 1 1 1 qw qx qy qz", 0.5, "scalar first"),
        ("frame,east,north,up,qw,qx,qy,qz", f"3 {FIRST}", 3, r"\(frame\) was taken as the time"),
        (f"exposure_time,{NAMES}", f"3 {LAST}", 3, "exposure time"),
        (f"time,timestamp,{NAMES}", f"3 4 {LAST}", 3, "as the time"),
        (f"gps_time,timestamp,{NAMES}", f"3 4 {LAST}", 4, "as the time"),
        (f"time_s,time_ns,{NAMES}", f"5.5 5500000000 {LAST}", 5.5, "no fraction"),
        ("t,a,b,c,qx,qy,qz,qw", f"3 {LAST}", 3, "as the position"),
        (f"t,{NAMES},tx,ty,tz", f"3 {LAST} 9 9 9", 3, "as the position"),
        ("t,x,y,z,gt_qx,gt_qy,gt_qz,gt_qw", f"3 {LAST}", 3, "as the rotation"),
        ("%time," + ros("field.goal."), f"500000000 {LAST}", 0.5, "as the position"),
        ("# time, position, quaternion (w first)", f"3 {LAST}", 3, "line 1.*was not understood"),
        ("# the scalar comes before the vector", LAST, None, "was not understood"),
        ("t,x [mm],y [mm],z [mm],qx,qy,qz,qw", f"3 {LAST}", 3, "lengths in mm"),
        ("t,x_cm,y_cm,z_cm,qx,qy,qz,qw", f"3 {LAST}", 3, "lengths in cm"),
        (f"t,{NAMES}\ns,ft,ft,ft,-,-,-,-", f"3 {LAST}", 3, "lengths in ft"),
        (f"# lengths in millimetres\nt,{NAMES}", f"3 {LAST}", 3, "lengths in millimetres"),
    ],
)  # fmt: skip
def test_a_doubt_brings_a_warning_with_the_argument_that_ends_it(header, cells, time, doubt, read):
    text = f"{header}\n{row(cells)}\n"
    with pytest.warns(UserWarning, match=doubt) as caught:
        found = read(text)
    close(found, (time, POSE), 1e-15)
    with warnings.catch_warnings(action="error"):
        columns = re.findall(r'columns="([^"]*)"', str(caught[0].message))[-1]
        close(read(text, columns=columns), found, 0)


@pytest.mark.parametrize("stem", ["q", "quat_"])
def test_numbered_components_may_have_the_scalar_last(stem, read):
    text = f"t,x,y,z,{','.join(stem + k for k in '0123')}\n" + row(f"5.5 {LAST}")
    with pytest.warns(UserWarning, match=f'scalar first. If it is last, pass columns="t {LAST}"'):
        read(text)
    close(read(text, columns=f"t {LAST}"), (5.5, POSE), 1e-15)


def test_the_docs_show_the_known_names_and_each_is_read(read):
    page = (Path(__file__).parents[2] / "docs/files.md").read_text("utf-8")
    usual = {"time": "t", "position": "p", "quaternion": "q", "matrix": "r"}
    for role, names in KNOWN.items():
        shown = re.search(rf"^\| {role} \|([^|]*)\|", page, re.MULTILINE)[1]
        assert re.findall(r"`(\w+)`", shown) == names.split()
        for stems in (usual | {role: name} for name in names.split()):
            turn = [x for x in (MATRIX if role == "matrix" else LAST).split() if len(x) > 1]
            stem = stems["matrix" if role == "matrix" else "quaternion"]
            header = [stems["time"], *(f"{stems['position']}_{x}" for x in "xyz")]
            header += [f"{stem}_{x[1:]}" for x in turn]
            text = ",".join(header) + "\n" + row(" ".join(["5.5 x y z", *turn]))
            close(read(text, time_unit="s"), (5.5, POSE), 1e-15)


def test_rows_of_several_bodies(read):
    def text(column, *owners):
        return "\n".join([f"t,{column},{NAMES}", *(row(f"5.5 {x} {LAST}") for x in owners)])

    tf = text("field.transforms0.child_frame_id", "base_link", "laser")
    with pytest.raises(ValueError, match=f'line 3: .*base_link, laser.*columns="t _ {LAST}"'):
        read(tf, time_unit="s")
    with pytest.warns(UserWarning, match="more than one 'robot id': 1, 2"):
        read(text("robot_id", 1, 2, 1))
    with warnings.catch_warnings(action="error"):
        assert len(read(tf, columns=f"t _ {LAST}", time_unit="s").poses) == 2
        assert len(read(text("child_frame_id", "laser", "laser")).poses) == 2
        assert len(read(text("frame_id", 1, 2, 3)).poses) == 3


def test_ticks_that_have_been_through_a_float(read):
    def text(*stamps):
        return "\n".join(row(f"{x} {LAST}", " ") for x in stamps)

    since_boot = text("41000000123.000000", "41100000455.999992")
    with pytest.raises(ValueError, match="time_unit="):
        read(since_boot)
    close(read(since_boot, time_unit="ns").times, [41.000000123, 41.100000456], 1e-12)
    for stamps in ("1000000.000000", "34333333.333333"), ("5200000000.25", "5200000000.5"):
        with pytest.warns(UserWarning, match="look like ticks. Pass time_unit="):
            assert read(text(*stamps)).times.tolist() == list(map(float, stamps))


@given(
    names=st.permutations(["time", "speed", "label", *LAST.split()]),
    separator=st.sampled_from([",", ";", "\t", " "]),
    index=st.booleans(),
)
def test_a_header_in_any_order(names, separator, index, tmp_path_factory):
    cells = " ".join({"time": "0.5", "speed": "3", "label": "car"}.get(x, x) for x in names)
    text = separator * index + separator.join(names) + "\n" + row("0 " * index + cells, separator)
    (path := tmp_path_factory.getbasetemp() / "file").write_text(text)
    close(read_trajectory(path), (0.5, POSE), 1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y,z,a,b,c,d\n" + row(f"0.5 {FIRST}"), "header in line 1.*Pass columns"),
        ("t,x,y,z,q1,q2,q3,q4\n" + row(f"0.5 {FIRST}"), "Pass columns"),
        ("t x y z roll pitch yaw\n0 1 2 0 0 0 1", "Pass columns"),
        ("t,vx,vy,vz,qx,qy,qz,qw\n" + row(f"0.5 {LAST}"), "Pass columns"),
        ("# position, and then rotation as w x y z\n" + row(f"0.5 {FIRST}"), "Pass columns"),
        ("t,x,y,z,qx,qy,qz,qw\n" + row(f"51874000000 {LAST}"), "Pass time_unit"),
        ("t [min],x,y,z,qx,qy,qz,qw\n" + row(f"1 {LAST}"), "cannot be read in 'min'"),
        (row(f"0 {FIRST}") + "\n" + row(f"103600000 {FIRST}"), "as VINS does"),
        (row(f"0.5 {LAST}") + "\n" + row(f"#DIV/0! {LAST}"), "line 2: .*#DIV/0!"),
        (row(f"#N/A {LAST}") + "\n" + row(f"0.5 {LAST}"), "line 1: .*#N/A"),
        (row("0.5 x y z 0 0 0 1.#QNAN"), "line 1: .*#QNAN"),
        (f"t,a,{NAMES}\n" + row(f"0 b;c {LAST}") + "\n" + row(f"1 b {LAST}"), "line 2: "),
        ("0.5,,,,0,,,1\n" + row(f"1 {LAST}"), "line 1: expected a finite number"),
        (row(f"{MATRIX} 0 0 0 1") + "\n" + row(f"{MATRIX} 5 6 7 1"), "line 2: the last row"),
    ],
)
def test_what_is_unclear_is_refused(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("velocity", ["", " 1 1 1"])
def test_the_error_for_a_vins_file_gives_arguments_that_read_it(velocity, read):
    text = row(f"51874000000 {FIRST}{velocity}") + ","
    for options in {}, {"time_unit": "ns"}:
        with pytest.raises(ValueError, match="as VINS does") as error:
            read(text, **options)
    columns = re.search(r'columns="([^"]*)" as VINS', str(error.value))[1]
    close(read(text, columns=columns, time_unit="ns"), (51.874, POSE), 1e-15)
    close(read(text, "euroc"), (51.874, POSE), 1e-15)


def test_the_arguments(read):
    orb_slam = row(f"{NS}.000000 {LAST}", " ")
    close(read(orb_slam, time_unit="ns"), (UNIX, POSE), 1e-15)
    with pytest.warns(UserWarning, match="too large for seconds"):
        read(orb_slam, "tum")
    text = "when [ms],who,a,b,c,d,e,f,g\n" + row(f"500 car {FIRST}")
    close(read(text, columns=f"t _ {FIRST}"), (0.5, POSE), 1e-15)
    close(read(text, columns=["t", "_", *FIRST.split()], time_unit="s"), (500, POSE), 1e-15)
    with pytest.raises(ValueError, match="`columns` has 8 names, and the row 9"):
        read(text, columns=f"t {FIRST}")
    with pytest.raises(ValueError, match="read_trajectory: `columns` must name once each"):
        read(text, columns=f"t t {FIRST}")
    with pytest.raises(ValueError, match="`time_unit` must be one of"):
        read(text, time_unit="min")


@pytest.mark.parametrize("format", ["tum", "euroc"])
@pytest.mark.parametrize("times", [[0, 1], [0, 86400], [5e10, 6e10], [1e-7, 0.5]])
def test_any_times_that_were_written_come_back(format, times, tmp_path):
    write_trajectory(tmp_path / "file", [POSE, POSE], times, format)
    assert read_trajectory(tmp_path / "file").times.tolist() == times
