"""Any text gives a result or a `ValueError`, in time and memory that follow its length."""

import contextlib
import time
import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrot import io, posegraph
from jaxrot.io._records import KINDS
from tests.io.test_text import SAMPLES

READERS = io.read_trajectory, partial(io.read_graph, convention="gtsam"), posegraph.read_g2o
NUMBERS = "0 1 2 -1 0.5 50 1e308 -1e308 1e-320 1e160 18446744073709551615 0e99999999999999999999"
WORDS = 't time[ms] x y z qx qy qz qw w q0 r11 nsec FIX VERTEX_X # ( ] ; , " nan #N/A ١ ² \0'
CELL = st.sampled_from(NUMBERS.split()) | st.sampled_from("001")


def outcomes(path):
    for read in READERS:
        with contextlib.suppress(ValueError):
            yield read(path)


@st.composite
def records(draw):
    kind = KINDS[tag := draw(st.sampled_from(list(KINDS)))]
    ids = [draw(st.sampled_from("012")) for _ in kind.ids]
    return " ".join([tag, *ids, *(draw(CELL) for _ in range(kind.size))])


@st.composite
def spoiled_samples(draw):
    words = draw(st.sampled_from(list(SAMPLES.values()))).replace("\n", " \n ").split(" ")
    for _ in range(draw(st.integers(1, 3))):
        words[draw(st.integers(0, len(words) - 1))] = draw(CELL | st.sampled_from(WORDS.split()))
    return " ".join(words)


SOUP = st.lists(st.sampled_from([*WORDS.split(), *NUMBERS.split()]), max_size=17).map(" ".join)


@given(st.lists(records() | spoiled_samples() | SOUP | st.text(max_size=20), max_size=3))
@settings(max_examples=400)
def test_any_text_is_read_to_finite_numbers_or_refused(tmp_path_factory, lines):
    (path := tmp_path_factory.getbasetemp() / "file").write_text("\n".join(lines), "utf-8")
    for result in outcomes(path):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(result))


@pytest.mark.slow
@pytest.mark.parametrize(
    "piece", ["[", "(a", "[] ", " ", "1", "1 ", "q", "x,", "q.", "\t", "time ", "w ", "#", "a\n"]
)
def test_the_work_is_linear(piece, tmp_path):
    """Quadratic work would take hours, so the bound on the time is no test of speed."""
    count = 20_000 if "\n" in piece else 300_000
    for form in "{}x\n0 0 0 0 0 0 0 1", "0 0 0 0 0 0 0 {}x", "VERTEX_SE2 0 0 0 {}x":
        (tmp_path / "file").write_text(form.format(piece * count))
        start = time.process_time()
        list(outcomes(tmp_path / "file"))
        assert time.process_time() - start < 60
    (tmp_path / "file").write_text(piece * 10_000 + "x\n0 0 0 0 0 0 0 1")
    tracemalloc.start()
    try:
        list(outcomes(tmp_path / "file"))
        assert tracemalloc.get_traced_memory()[1] < 1e6 + 400 * 10_000 * len(piece)
    finally:
        tracemalloc.stop()
