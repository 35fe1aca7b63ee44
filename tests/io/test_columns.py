"""Trajectories as other programs write them: the right poses, or an error with the cure."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxrot.io import read_trajectory, write_trajectory
from jaxrot.io._columns import _KNOWN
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
        ("time,w,x,y,z,x,y,z", "0.5 qw qx qy qz x y z", 0.5),
        ("time,x,y,z,x,y,z,w", f"0.5 {LAST}", 0.5),
        ("time,x,y,z,x.1,y.1,z.1,w", f"0.5 {LAST}", 0.5),
        (f"gps_time,{NAMES}", f"0.5 {LAST}", 0.5),
        (f"elapsed_time,{NAMES}", f"0.5 {LAST}", 0.5),
        (f"t [min],{NAMES}", f"0.5 {LAST}", 30),
        (f"id,{NAMES}", f"3 {LAST}", None),
        ("frame,east,north,up,qw,qx,qy,qz", f"3 {FIRST}", None),
        (f"# focal length in mm: 35\nt,{NAMES}", f"0.5 {LAST}", 0.5),
        ("# focal length in mm: 35", f"0.5 {LAST}", 0.5),
        (f"t,place,{NAMES}", f'0.5 "Lab,_room_2" {LAST}', 0.5),
        (f"t,place,{NAMES}", f"0.5 a;b {LAST}", 0.5),
        (f"t,{NAMES},vx,vy,vz", f"0.5 {LAST}", 0.5),
        ("", f" 0.5 {LAST}", 0.5),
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
    ("header", "cells", "time"),
    [
        ("time,x,y,z,q0,q1,q2,q3", f"0.5 {FIRST}", 0.5),
        ("time,x,y,z,quat_0,quat_1,quat_2,quat_3", f"0.5 {LAST}", 0.5),
        ("time,x,y,z,q1,q2,q3,q4", f"0.5 {LAST}", 0.5),
        ("timestamp [us],x,y,z,vx,vy,vz,q[0],q[1],q[2],q[3]", "5e5 x y z 1 1 1 qw qx qy qz", 0.5),
        ("Frame,Time,X,Y,Z,W,X,Y,Z", "7 0.5 qx qy qz qw x y z", 0.5),
        ("Frame,Time,X,Y,Z,W,X,Y,Z", f"7 0.5 {FIRST}", 0.5),
        (f"exposure_time,{NAMES}", f"0.01 {LAST}", None),
        (f"capture_time,{NAMES}", f"0.5 {LAST}", 0.5),
        (f"time,timestamp,{NAMES}", f"3 4 {LAST}", 4),
        (f"gps_time,timestamp,{NAMES}", f"3 4 {LAST}", 3),
        (f"time_s,time_ns,{NAMES}", f"5.5 5500000000 {LAST}", 5.5),
        (f"time,{NAMES}", f"2024-05-01T12:00 {LAST}", None),
        ("", FIRST, None),
        ("", LAST, None),
    ],
)
def test_a_doubt_is_refused_with_an_argument_that_ends_it(header, cells, time, read):
    text, fitting = f"{header}\n{row(cells)}\n", 0
    with pytest.raises(ValueError, match=r"file, line \d: ") as caught:
        read(text)
    for columns in re.findall(r'columns="([^"]*)"', str(caught.value)):
        with contextlib.suppress(ValueError):  # The other reading may hold no rotation.
            times, poses = read(text, columns=columns)
            fitting += np.allclose(poses, POSE, 0, 1e-15) and times == time
    assert fitting == 1


@pytest.mark.parametrize(
    ("header", "position"),
    [
        ("t,x [mm],y [mm],z [mm],qx,qy,qz,qw", "1000 2000 3000"),
        ("t,x_cm,y_cm,z_cm,qx,qy,qz,qw", "100 200 300"),
        ("# t x (km) y (km) z (km) qx qy qz qw", "0.001 0.002 0.003"),
        ("t,x,y,z [ft],qx,qy,qz,qw", f"1 2 {3 / 0.3048}"),
        (f"t,{NAMES}\ns,in,m,mm,-,-,-,-", f"{1 / 0.0254} 2 3000"),
        (f"# lengths in millimetres\nt,{NAMES}", "1000 2000 3000"),
        ("Format Version,1.23,Length Units,Centimeters,Coordinate Space,Global", "100 200 300"),
    ],
)
def test_lengths_come_in_metres(header, position, read):
    text = f"{header}\n" + row(f"0.5 {position} 0 0 0 1")
    for options in {}, {"columns": f"t {LAST}"}:
        close(read(text, **options).poses[0, :3, 3], [1, 2, 3], 1e-15)
    written = np.array(position.split(), float)
    close(read(text, length_unit="m").poses[0, :3, 3], written, 0)
    close(read(text, length_unit="ft").poses[0, :3, 3], 0.3048 * written, 0, 1e-15)


@pytest.mark.parametrize("gap", ["nan", "-inf", ""])
@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize(("header", "pose"), [(f"t,{NAMES}", LAST), ("", f"{MATRIX} 0 0 0 1")])
def test_a_lost_frame_is_nan(gap, lost, header, pose, read):
    cells = [pose, pose]
    cells[lost] = " ".join([gap] * len(pose.split()))
    times, poses = read(f"{header}\n{row('0.5 ' + cells[0])}\n{row('0.75 ' + cells[1])}")
    assert np.isnan(poses[lost]).all()
    close((times, poses[1 - lost]), (np.array([0.5, 0.75]), POSE), 1e-15)


def test_the_docs_show_the_known_names_and_each_is_read(read):
    page = (Path(__file__).parents[2] / "docs/files.md").read_text("utf-8")
    usual = {"time": "t", "position": "p", "quaternion": "q", "matrix": "r"}
    for role, names in _KNOWN.items():
        shown = re.search(rf"^\| {role} \|([^|]*)\|", page, re.MULTILINE)[1]
        assert re.findall(r"`(\w+)`", shown) == names.split()
        for stems in (usual | {role: name} for name in names.split()):
            turn = [x for x in (MATRIX if role == "matrix" else LAST).split() if len(x) > 1]
            stem = stems["matrix" if role == "matrix" else "quaternion"]
            header = [stems["time"], *(f"{stems['position']}_{x}" for x in "xyz")]
            header += [f"{stem}_{x[1:]}" for x in turn]
            text = ",".join(header) + "\n" + row(" ".join(["5.5 x y z", *turn]))
            close(read(text, time_unit="s"), (5.5, POSE), 1e-15)


def test_tabs_among_blanks(read):
    text = "0.1  1\t2 3  0 0 0 1\n0.2\t1\t2\t3\t0\t0\t0\t1\n0.3 1 2 3 0 0 0 1"
    assert read(text).times.tolist() == [0.1, 0.2, 0.3]


def test_an_export_of_motive(read):
    text = "Format Version,1.23,Capture Frame Rate,120,Length Units,Millimeters\n\n,ID" + ",1" * 7
    text += "\nFrame,Time (Seconds),X,Y,Z,W,X,Y,Z\n" + row("0 0.5 qx qy qz qw 5000 6000 7000")
    with pytest.raises(ValueError, match=r'line 4: .*columns="_ t qx qy qz qw x y z"'):
        read(text)
    close(read(text, columns="_ t qx qy qz qw x y z"), (0.5, POSE), 1e-15)


def test_rows_of_several_bodies(read):
    def text(column, *owners):
        return "\n".join([f"t,{column},{NAMES}", *(row(f"5.5 {x} {LAST}") for x in owners)])

    tf = text("field.transforms0.child_frame_id", "base_link", "laser")
    with pytest.raises(ValueError, match=f'line 3: .*base_link, laser.*columns="t _ {LAST}"'):
        read(tf, time_unit="s")
    for column, owners in ("robot_id", "12"), ("id", "121"):
        with pytest.raises(ValueError, match=f"line 3: .*more than one '{column}': 1, 2"):
            read(text(column, *owners))
    with pytest.raises(ValueError, match=r"line 4: .*more than one 'robot_id'"):
        read(text("robot_id", 1, "", 2))
    assert len(read(tf, columns=f"t _ {LAST}", time_unit="s").poses) == 2
    assert len(read(text("child_frame_id", "laser", "laser")).poses) == 2
    assert len(read(text("frame_id", 1, 2, 3)).poses) == 3


TUM_HEADER = "# timestamp tx ty tz qx qy qz qw"


@pytest.mark.parametrize(
    ("header", "format", "stamps", "unit"),
    [
        (f"timestamp,{NAMES}", None, "0 33 67", "ms"),
        (TUM_HEADER, None, "0 33 67", "ms"),
        ("", None, "0.000000 33.333333 66.666667", "ms"),
        ("", None, "0 1 2", "s"),
        (TUM_HEADER, None, "41000000123.000000 41100000455.999992", "ns"),
        (f"t,{NAMES}", None, "1500000000 1500033333", "us"),
        ("", "euroc", "1403715524.907 1403715524.912", "s"),
        ("", "euroc", "1403715524 1403715525", "s"),
        ("", "euroc", "1403715524.907", "s"),
        ("", "euroc", "1403715524907143 1403715524940476", "us"),
        ("", "tum", f"{NS}.000000", "ns"),
        (f"time [s],{NAMES}", None, "1700000000000 1700000000033", "ms"),
        (f"time [ms],{NAMES}", None, NS, "ns"),
        (f"time (UTC),{NAMES}", None, "0.5", "s"),
    ],
)
def test_times_of_a_doubtful_unit_are_refused(header, format, stamps, unit, read):
    text = "\n".join([header, *(row(f"{x} {LAST}", " ") for x in stamps.split())])
    with pytest.raises(ValueError, match=r"line 2: .*time_unit="):
        read(text, format)
    seconds = np.array(stamps.split(), float) / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[unit]
    close(read(text, format, time_unit=unit).times, seconds, 0, 1e-15)


@pytest.mark.parametrize(
    "stamps",
    ["0 0.1 0.2 60", "0.5 1.5 2.5", "1305031102.175 1305031104.5", "5200000000.25 5200000000.5"],
)
def test_plain_seconds(stamps, read):
    text = "\n".join(row(f"{x} {LAST}", " ") for x in stamps.split())
    assert read(text).times.tolist() == list(map(float, stamps.split()))


@given(
    names=st.permutations(["time", "speed", "label", *LAST.split()]),
    separator=st.sampled_from([",", ";", "\t", " "]),
    index=st.booleans(),
)
def test_a_header_in_any_order(names, separator, index, tmp_path_factory):
    cells = " ".join({"time": "0.5", "speed": "3", "label": "car"}.get(x, x) for x in names)
    index &= separator != " "
    text = separator * index + separator.join(names) + "\n" + row("0 " * index + cells, separator)
    (path := tmp_path_factory.getbasetemp() / "file").write_text(text)
    close(read_trajectory(path), (0.5, POSE), 1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y,z,a,b,c,d\n" + row(f"0.5 {FIRST}"), "line 1: the header.*Pass columns"),
        ("# t pos_x pos_y pos_z e0 e1 e2 e3\n" + row(f"0.5 {FIRST}", " "), "Pass columns"),
        ("t x y z roll pitch yaw\n0 1 2 0 0 0 1", "Pass columns"),
        ("time,gx,gy,gz,qx,qy,qz,qw\n" + row(f"0.5 {LAST}"), "Pass columns"),
        (f"t,{NAMES},tx,ty,tz\n" + row(f"0.5 {LAST} 9 9 9"), "Pass columns"),
        ("# position, and then rotation as w x y z\n" + row(f"0.5 {FIRST}"), "Pass columns"),
        ("# the scalar comes before the vector\n" + row(f"0.5 {FIRST}"), "Pass columns"),
        ("id,a,b,c,d,e,f,g,h,i,j,k,l\n" + row(f"1 {MATRIX}"), "Pass columns"),
        ("t,x,y,z,qx,qy,qz,qw\n" + row(f"51874000000 {LAST}"), "Pass time_unit"),
        ("t,x [deg],y [deg],z,qx,qy,qz,qw\n" + row(f"1 {LAST}"), "in 'deg'. Pass length_unit"),
        ("# t x y z [mm] qx qy qz qw\n" + row(f"1 {LAST}", " "), "z alone.*Pass length_unit"),
        ("# run 2: all values in mm\n" + row(f"1 {LAST}"), "Pass length_unit"),
        (f"t,{NAMES},note\n0.1,1,2,3,0,0,0,1,\n0.2,1,2,0,0,0,0,1,1,", "line 3: expected 9 cells"),
        (row(f"0.1 {LAST}", ";") + "\n" + row(f"0.2 {LAST}", ";").replace(";", "|", 4), "line 2: "),
        (row(f"0.1 {LAST}", " ") + "\n" + row(f"0.2 {LAST}", ";"), "line 1: "),
        ("# everything is in mm\n" + row(f"1 {LAST}"), "everything is in mm.*Pass length_unit"),
        (
            'time,qw,qx,qy,qz,x,y,z\n0.5,1,0,0,0,"1,234.5",20.25,3.5',
            "line 2: .*'1,234.5'.*thousands",
        ),
        ('time,qw,qx,qy,qz,x,y,z\n1,1,0,0,0,"1,234",20,3', "line 2: .*'1,234'.*thousands"),
        (
            "time,qw,qx,qy,qz,x,y,z\n0.5,1,0,0,0,1,234.5,20.25,3.5",
            "line 2: expected 8 cells, got 9",
        ),
        ("0,5;1.234;2;3;0;0;0;1", "line 1: .*thousands"),
        ('{"frames": [{"transform_matrix": [[1, 0, 0, 0]]}]}', "is JSON"),
        ("\x01\0\0\0\0\0\0\0a.png\0\x07", "binary, as COLMAP's images.bin"),
        ("1 0 0 1\n0 1 0 2\n0 0 1 3\n0 0 0 1", "a matrix with a line for each row"),
        (row(f" {LAST}") + "\n" + row(f"0.5 {LAST}"), "line 1: the time is empty"),
        ("VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1", "this is a graph"),
        (row(f"0 {FIRST}") + "\n" + row(f"103600000 {FIRST}"), "as VINS does"),
        (row(f"0.5 {LAST}") + "\n" + row(f"#DIV/0! {LAST}"), "line 2: .*#DIV/0!"),
        (row(f"#N/A {LAST}") + "\n" + row(f"0.5 {LAST}"), "line 1: .*#N/A"),
        (row("0.5 x y z 0 0 0 1.#QNAN"), "line 1: .*#QNAN"),
        ("0.5,,,,0,,,1\n" + row(f"1 {LAST}"), "line 1: a cell of the pose is empty or not finite"),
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
