import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import euler, so3
from tests.helpers import ROOT, close

pytestmark = pytest.mark.versions


@pytest.mark.x64
def test_untyped_arguments_follow_the_typed_ones():
    R = so3.identity(dtype=np.float32)
    assert so3.apply(R, [1.0, 2.0, 3.0]).dtype == np.float32
    assert so3.apply(R, np.arange(3)).dtype == np.float32
    assert so3.interpolate(R, R, 0.5).dtype == np.float32
    assert jax.jit(so3.interpolate)(R, R, 0.5).dtype == np.float32


@pytest.mark.x64
def test_mixed_dtypes_take_the_wider():
    with jax.numpy_dtype_promotion("strict"):
        assert so3.apply(so3.identity(dtype=np.float32), np.ones(3)).dtype == np.float64
        half = so3.identity(dtype=jnp.bfloat16)
        assert so3.apply(half, np.ones(3, np.float16)).dtype == np.float32


def test_without_x64():
    R = so3.project(so3.exp(np.array([0.1, 0.2, 0.3])))
    assert R.dtype == np.float32
    assert so3.is_valid(R)
    close(so3.apply(so3.identity(), [2**40, 0, 0]), [2**40, 0, 0], 0)


def test_lists_may_hold_tracers():
    close(jax.grad(lambda t: so3.exp([0, 0, t])[1, 0])(0.0), 1, 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: so3.exp([[1, 2, 3], [1]]), ValueError, "so3.exp: `v` must be a regular array"),
        (lambda: so3.exp("abc"), TypeError, "so3.exp: `v` must hold real numbers"),
        (lambda: so3.exp(None), TypeError, "so3.exp: `v` must hold real numbers"),
        (lambda: so3.exp(1.0), ValueError, r"so3.exp: `v` must have shape \(..., 3\), got \(\)"),
        (lambda: so3.exp(), TypeError, "so3.exp: missing a required argument: 'v'"),
        (lambda: euler.to_matrix([1], "x", "yes"), TypeError, "`degrees` must be a static True"),
        (lambda: euler.to_matrix([1], ["x"]), TypeError, "`seq` must be a static"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_import_computes_and_configures_nothing():
    program = (
        "import jax; before = dict(jax.config.values); from jaxrot import *;"
        "assert jax.config.values.items() >= before.items();"
        "jax.config.update('jax_num_cpu_devices', 3)"  # Refused once a backend has started.
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
