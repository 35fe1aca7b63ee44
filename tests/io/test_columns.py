"""Trajectories as other programs write them: the right poses, or an error with the cure."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxrot.io import read_trajectory, write_trajectory
from tests.helpers import close

Q = np.array([1, 2, 4, 10]) / 11
POSE = np.block([[Rotation.from_quat(Q).as_matrix(), np.c_[[5, 6, 7]]], [np.eye(4)[3:]]])
CELLS = dict(zip(["qx", "qy", "qz", "qw"], Q, strict=True)) | {"x": 5, "y": 6, "z": 7}
CELLS |= {f"r{i + 1}{j + 1}": POSE[i, j] for i in range(3) for j in range(3)}
LAST, FIRST = "x y z qx qy qz qw", "x y z qw qx qy qz"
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
        ("time,x,y,z,q0,q1,q2,q3", f"0.5 {FIRST}", 0.5),
        ("time,px,py,pz,ow,ox,oy,oz", f"0.5 {FIRST}", 0.5),
        ("timestamp [us],x,y,z,vx,vy,vz,q[0],q[1],q[2],q[3]", "5e5 x y z 1 1 1 qw qx qy qz", 0.5),
        ("time [ms],x [m],y [m],z [m],qx,qy,qz,qw", f"500 {LAST}", 0.5),
        ("timestamp_ns,x,y,z,qx,qy,qz,qw", f"500000000 {LAST}", 0.5),
        ("timeMs,PosX,PosY,PosZ,QuatW,QuatX,QuatY,QuatZ", f"500 {FIRST}", 0.5),
        ("t,x,y,z,qx,qy,qz,qw\nms,m,m,m,-,-,-,-", f"500 {LAST}", 0.5),
        ("# timestamps in microseconds", f"500000 {LAST}", 0.5),
        ("frame,east,north,up,qw,qx,qy,qz", f"3 {FIRST}", 3),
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
