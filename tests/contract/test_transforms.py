"""Transposition, Taylor mode and Pallas, for the functions that they apply to."""

import re

import jax
import numpy as np
import pytest
from jax.experimental import pallas
from jax.experimental.jet import jet

from jaxrot import se3, so3
from tests.contract.rows import BY_NAME, ROWS, case, cases
from tests.helpers import close

PLATFORM = {"platform": "tpu"} if "platform" in jax.sharding.AbstractDevice.__match_args__ else {}
TPU = jax.sharding.AbstractMesh(
    (), (), abstract_device=jax.sharding.AbstractDevice("TPU v5", 1, **PLATFORM)
)
# As function:argument. `test_derivatives.py` finds any that is missing here.
LINEAR = (
    r"(?!sim3.rot)\w+\.(hat|vee|rotation|translation|to_6d|(to|from)_xyzw|from_su2):|(so[23n]|quat)\.inverse:"
    r"|so[23n]\.(compose|apply|apply_inverse|bracket):|so[23n]\.(plus|adjoint(?<!so2.adjoint)):g|so3.change_basis:R"
    r"|(se[23]|sim3).apply:g|quat.apply(_inverse)?:points|harmonics.rotate:coefficients"
    r"|euler.angular_velocity:rates|euler.rates:angular_velocity"
)
# Loops and factorisations have no Taylor rule, and no place in a kernel.
ELEMENTWISE = (
    r"(so[23]|se[23]|quat|quat_pose|euler|axis_angle|gibbs|mrp|sine_vector|heads)"
    r"\.(?!is_|unroll|reduce|\w+su2)"
)


def linear_arguments():
    for row in ROWS:
        for k, name in enumerate(row.arrays):
            if re.match(LINEAR, f"{row.name}:{name}"):
                yield case(row, k, id=f"{row.name}:{name}")


@pytest.mark.parametrize(("row", "k"), list(linear_arguments()))
@pytest.mark.x64
def test_what_is_linear_in_an_argument_transposes(row, k, rng):
    arrays = row.inputs(np.float64)

    def linear(x):
        return row(*arrays[:k], x, *arrays[k + 1 :])

    y = linear(x := rng.normal(size=arrays[k].shape).astype(arrays[k].dtype))
    z = rng.normal(size=y.shape)
    close(np.vdot(jax.linear_transpose(linear, x)(z)[0], x).real, np.vdot(z, y), 1e-12)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.x64
def test_an_iterative_solver_inverts_a_product(rng):
    R, A = so3.exp(rng.normal(size=3)), rng.normal(size=(3, 3))
    found, _ = jax.scipy.sparse.linalg.gmres(lambda X: so3.change_basis(X, R), A, tol=1e-13)
    close(found, R.T @ A @ R, 1e-12)


@pytest.mark.versions
@pytest.mark.parametrize(
    "row",
    cases(
        [
            f"{group}.{x}"
            for group in ("so3", "quat", "se2")
            for x in ("exp", "log", "apply", "compose")
        ]
        + ["euler.to_matrix", "so3.project"]
    ),
)
@pytest.mark.x64
def test_taylor_coefficients(row, rng):
    arrays = row.inputs(np.float64)
    steps = [rng.normal(size=x.shape) for x in arrays]

    @jax.jit
    def taylor(t):
        moved = [x + t * step for x, step in zip(arrays, steps, strict=True)]
        value, terms = jet(row, moved, [(step, 0 * step) for step in steps])
        return [value, *terms]

    ahead, here, behind = (taylor(t) for t in (1e-6, 0.0, -1e-6))
    for k in range(2):
        close(here[k + 1], (ahead[k] - behind[k]) / 2e-6, 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.x64
def test_high_taylor_coefficients_at_the_identity():
    v = np.array([0.3, -1, 0.5])
    _, terms = jax.jit(lambda: jet(so3.exp, (0 * v,), ((v, *[0 * v] * 3),)))()
    close(terms, [np.linalg.matrix_power(so3.hat(v), k) for k in range(1, 5)], 1e-13)


@pytest.mark.parametrize("row", cases(name for name in BY_NAME if re.match(ELEMENTWISE, name)))
def test_in_a_pallas_kernel(row):
    arrays = row.inputs(np.float32)

    def kernel(*refs):
        results = jax.tree.leaves(row(*(ref[...] for ref in refs[: len(arrays)])))
        for ref, y in zip(refs[len(arrays) :], results, strict=True):
            ref[...] = y

    shapes = jax.tree.leaves(jax.eval_shape(row, *arrays))
    call = jax.jit(pallas.pallas_call(kernel, shapes))
    with jax.sharding.use_abstract_mesh(TPU):
        text = jax.export.export(call, platforms=["tpu"])(*arrays).mlir_module()
    assert "tpu_custom_call" in text
    # That lowers, but then a TPU's own compiler refuses it.
    assert not re.search(r":u32\[[\d,]*\] = (max|min) ", str(call.trace(*arrays).jaxpr))
    if row.name.endswith(("exp", "log")):
        found = pallas.pallas_call(kernel, shapes, interpret=True)(*arrays)
        close(found, jax.tree.leaves(row(*arrays)), 2e-6)


@pytest.mark.versions
def test_one_pose_product_in_a_pallas_kernel():
    def kernel(a, out):
        out[...] = se3.compose(a[...], a[...])

    T = se3.exp(np.arange(6, dtype=np.float32))
    call = pallas.pallas_call(kernel, jax.ShapeDtypeStruct(T.shape, T.dtype), interpret=True)
    close(call(T), T @ T, 2e-6)
