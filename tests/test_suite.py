"""The suite's own settings have the effect that they are for."""

import platform

import jax
import numpy as np
import pytest

from jaxrot import io
from tests.helpers import close


def test_a_warning_of_ours_fails_a_test(tmp_path):
    (tmp_path / "in").write_text("VERTEX_SE2 -1 0 0 0")
    with pytest.raises(UserWarning, match="32-bit ids"):
        io.write_graph(tmp_path / "out", io.read_graph(tmp_path / "in"))


@pytest.mark.parametrize("nothing", [np.ones(0), [], (None, np.ones((0, 3)))])
def test_nothing_is_close_to_nothing(nothing):
    with pytest.raises(AssertionError, match="nothing to compare"):
        close(nothing, nothing, 0)


@pytest.mark.versions
@pytest.mark.optimised
@pytest.mark.skipif(platform.machine() != "x86_64", reason="others may fuse without it")
def test_the_optimiser_is_on_where_it_is_asked_for():
    """Only it fuses a product into a sum, which keeps the square's last bit."""
    x = np.float32(1 + 2.0**-12)
    assert jax.jit(lambda x: x * x - 1)(x) == 2.0**-11 + 2.0**-24
