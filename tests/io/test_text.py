"""Every reader, on files as people save them."""

import bz2
import gzip
import re

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrot import io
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


def contents(name, data, folder, suffix="", **options):
    (path := folder / f"file{suffix}").write_bytes(data)
    if name in ("tum", "euroc", "kitti", "colmap"):
        return jax.tree.leaves(io.read_trajectory(path, **options))
    return jax.tree.leaves(io.read_graph(path, convention="gtsam", **options))


@given(
    name=st.sampled_from(list(SAMPLES)),
    separator=st.sampled_from([" ", "  ", "\t", ",", ", ", ";"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # Größe\n"]),
    trailing=st.booleans(),
    title=st.sampled_from(["", "# a note\n", "Survey of 2024\n", "sep=;\n"]),
    has_decimal_commas=st.booleans(),
    is_quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    pack=st.sampled_from([(bytes, ""), (gzip.compress, ".gz"), (bz2.compress, ".bz2")]),
)
@settings(max_examples=300)
def test_the_form_does_not_matter(
    name,
    separator,
    ending,
    trailing,
    title,
    has_decimal_commas,
    is_quoted,
    encoding,
    pack,
    tmp_path_factory,
):
    def cell(found):
        text = found[0].replace(".", ",") if has_decimal_commas else found[0]
        return f'"{text}"' if is_quoted or ("," in text and "," in separator) else text

    text = re.sub(r"\S+", cell, SAMPLES[name]).replace(" ", separator)
    text = title + text.replace("\n", separator * trailing + ending)
    folder = tmp_path_factory.getbasetemp()
    found = contents(name, pack[0](text.encode(encoding)), folder, pack[1])
    close(found, contents(name, SAMPLES[name].encode(), folder), 0)


@pytest.mark.parametrize("name", ["g2o", "tum"])
def test_the_error_for_other_bytes_gives_the_cure(name, tmp_path):
    clean, wide = SAMPLES[name].encode(), SAMPLES[name].encode("utf-16")
    for data in wide, gzip.compress(clean):
        with pytest.raises(ValueError, match=r'pass encoding="utf-16".*end its name in \.gz'):
            contents(name, data, tmp_path)
    close(contents(name, wide, tmp_path, encoding="utf-16"), contents(name, clean, tmp_path), 0)


@given(
    # These two have cells that are not read.
    name=st.sampled_from([x for x in SAMPLES if x not in ("colmap", "euroc")]),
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
    with pytest.raises(ValueError, match=r"file\.gz cannot be unpacked"):
        contents("tum", gzip.compress(SAMPLES["tum"].encode())[:-9], tmp_path, ".gz")
