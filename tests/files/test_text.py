"""Every reader, on files as people save them."""

import bz2
import gzip
import re
import tracemalloc

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrot import io, posegraph
from jaxrot._files.text import read_lines
from tests.helpers import close

SAMPLES = {
    "g2o": "VERTEX_SE2 0 0.5 2 0\nVERTEX_XY 3 1.5 1\nEDGE_SE2_XY 0 3 1.25 1 1 0 1\n",
    "toro": "VERTEX2 0 0 0.5 0\nEDGE2 0 1 1.5 0 0.25 9 1 8 7 2 3\n",
    "isam": "ODOMETRY 0 1 1.5 0 0.1 0.5 0 0 0.25 0 0.125\nLANDMARK 1 5 3 -2.5 0.4 0 0.4\n",
    "bal": "1 1 1\n0 0 1.5 -2\n" + "0.5\n" * 9 + "1\n2\n-3.5\n",
    "tum": "1305031098.6659 1.5 0 2 0 0 0.7071 0.7071\n1305031099 1 0 2 0 0 0 1\n",
    "euroc": "1403715524907143168 0.5 2 1 0.6 0.8 0 0" + " 0" * 9 + "\n",
    "colmap": "#IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME\n7 0.6 0.8 0 0 1.5 2 3 1 a\n",
    "kitti": "0.707 -0.707 0 1.5 0.707 0.707 0 2 0 0 1 3\n1 0 0 0 0 1 0 0 0 0 1 0\n",
}


def contents(name, data, folder):
    (path := folder / "file").write_bytes(data)
    return jax.tree.leaves(
        (io.read_trajectory if name in ("tum", "euroc", "kitti", "colmap") else io.read_graph)(path)
    )


@given(
    name=st.sampled_from(list(SAMPLES)),
    separator=st.sampled_from([" ", "  ", "\t", ",", ", ", ";"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # Größe\n"]),
    trailing=st.booleans(),
    title=st.sampled_from(["", "# a note\n", "Survey of 2024\n", "sep=;\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress]),
)
@settings(max_examples=300)
def test_the_form_does_not_matter(
    name, separator, ending, trailing, title, encoding, pack, tmp_path_factory
):
    text = SAMPLES[name].replace(" ", separator).replace("\n", separator * trailing + ending)
    text = text.replace(".", ",") if separator == ";" and trailing else text
    folder = tmp_path_factory.getbasetemp()
    found = contents(name, pack((title + text).encode(encoding)), folder)
    close(found, contents(name, SAMPLES[name].encode(), folder), 0)


@given(
    name=st.sampled_from([x for x in SAMPLES if x != "colmap"]),  # An image's name may hold blanks.
    place=st.integers(0, 99),
    junk=st.sampled_from(["nan", "1e999", "x", "1.2.3", "0 0"]),
)
@settings(max_examples=200)
def test_a_spoiled_number_is_never_read(name, place, junk, tmp_path_factory):
    numbers = list(re.finditer(r"(?<![\w.-])-?[\d.]+", SAMPLES[name]))
    start, end = numbers[place % len(numbers)].span()
    text = SAMPLES[name][:start] + junk + SAMPLES[name][end:]
    with pytest.raises(ValueError, match=r"file, line \d+: "):
        contents(name, text.encode(), tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("read", [posegraph.read_g2o, io.read_graph, io.read_trajectory])
def test_an_endless_line_is_refused_in_bounded_memory(read, tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b"1 " * 2**20, 1) * 50)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"file, line 1: .*limit of 4,194,304"):
            read(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["g2o", "tum"])
@pytest.mark.parametrize(
    "comment",
    ["#INF matrices are upper triangular", "#IND 3", "#N/A marks a gap", "#NOTE!, run 2 is bad"],
)
def test_a_comment_that_starts_like_a_failed_cell(name, comment, tmp_path):
    text = f"{comment}\n" + SAMPLES[name].replace("\n", f" {comment}\n")
    close(
        contents(name, text.encode(), tmp_path), contents(name, SAMPLES[name].encode(), tmp_path), 0
    )


def test_a_broken_archive(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(SAMPLES["tum"].encode())[:-9])
    with pytest.raises(ValueError, match="compressed data is broken"):
        list(read_lines(tmp_path / "file"))
