"""Awkward rotations, and assertions that every test file uses."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).parents[1]

float32_only = pytest.mark.parametrize("dtype", [np.float32], ids=["float32"])
"""For a test whose float64 case would compile again what another test covers."""


def tiers(cases, quick):
    """The cases as a test's parameters. Those that are not in `quick` are slow."""
    assert all(x in cases for x in quick)
    return [pytest.param(x, marks=[] if x in quick else pytest.mark.slow) for x in cases]


def unit(x):
    x = np.asarray(x, float)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


AWKWARD = np.array(
    [
        angle * unit(axis)
        for axis in ([1, 0, 0], [0, -1, 0], [1, 1, 1], [0.3, -0.5, 0.8])
        for angle in (0, 1e-20, 1e-4, np.pi / 2, 2 * np.pi / 3, np.pi - 1e-6, np.pi)
    ]
)
"""Rotation vectors at the places where formulas branch or break."""


def matrices(rotation_vectors):
    return Rotation.from_rotvec(np.array(rotation_vectors, float)).as_matrix()


def quaternions(rotation_vectors):
    return Rotation.from_rotvec(np.array(rotation_vectors, float)).as_quat(scalar_first=True)


def rotation_vectors(rng, count):
    """The awkward ones, then uniform ones."""
    return np.concatenate([AWKWARD, Rotation.random(count, rng=rng).as_rotvec()])


def close(actual, expected, atol, rtol=0.0):
    """Like assert_allclose, for pytrees, with no default tolerance, and NaN is never right.

    Nor is nothing, which would pass any comparison.
    """
    if isinstance(actual, tuple | list | dict):
        pairs = list(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True))
    else:
        pairs = [(actual, expected)]
    assert any(np.size(a) for a, _ in pairs), "there is nothing to compare"
    for a, b in pairs:
        a = np.asarray(a) if np.iscomplexobj(a) else np.asarray(a).astype(float)
        np.testing.assert_allclose(a, np.broadcast_to(b, a.shape), rtol, atol, equal_nan=False)


def close_up_to_sign(actual, expected, atol):
    side = np.sign(np.sum(np.asarray(actual, float) * expected, axis=-1, keepdims=True))
    close(actual, side * expected, atol)
    assert (side != 0).all()


def assert_rotation(R, atol):
    R = np.asarray(R).astype(float)
    close(R.mT @ R, np.eye(R.shape[-1]), atol)
    assert (np.linalg.det(R) > 0).all()


def assert_finite(tree):
    for x in map(np.asarray, jax.tree.leaves(tree)):
        if x.dtype != jax.dtypes.float0:  # The tangent of an index holds nothing.
            assert np.isfinite(x.astype(complex)).all()


def finite_differences(f, x, step=1e-6):
    """The Jacobian of f, with x's axes last."""
    x = np.asarray(x, float)
    steps = step * np.eye(x.size).reshape(x.size, *x.shape)
    columns = [(np.asarray(f(x + h)) - np.asarray(f(x - h))) / (2 * step) for h in steps]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


def with_jacobian(f):
    """The value and the Jacobian from one program, so that differences compile nothing more."""
    return jax.jit(lambda x: jax.jacrev(lambda x: (f(x),) * 2, has_aux=True)(x)[::-1])


def cpu_mesh():
    """Four devices, which a machine with one GPU has only on its CPU."""
    return jax.make_mesh((4,), ("d",), devices=jax.devices("cpu"))


def in_a_local_x64_block(function, *arrays):
    """The program, lowered after the block has ended. JAX warns of any dtype that it cuts."""

    def program():
        with jax.enable_x64(True):
            return function(*arrays)

    with jax.enable_x64(False):
        return jax.jit(program).lower()


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def assert_portable(function, arrays, library=False):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "rocm", "tpu"])
    text = exported(*arrays).mlir_module()
    assert library or "custom_call" not in text
    assert not re.search("geev|gees|schur|callback", text.split("#loc")[0])
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


def in_two_processes(program):
    """The JSON that each prints last. They have two devices each, and share one runtime."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    start = "import json, sys, jax; jax.config.update('jax_num_cpu_devices', 2);"
    start += f"jax.distributed.initialize({address!r}, 2, int(sys.argv[1]),"
    start += f"coordinator_bind_address={address!r})"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    options = {"cwd": ROOT, "env": environment, "stdout": subprocess.PIPE}
    workers = [
        subprocess.Popen([sys.executable, "-c", start + program, k], **options) for k in "01"
    ]
    try:
        return [json.loads(w.communicate(timeout=400)[0].splitlines()[-1]) for w in workers]
    finally:
        for worker in workers:
            worker.kill()
