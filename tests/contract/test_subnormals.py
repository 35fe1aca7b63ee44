"""Programs as they are lowered for a GPU, in StableHLO's interpreter, which keeps subnormals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo

from jaxrot import fit, harmonics, son
from jaxrot._formulas.trig import arctan2
from tests.contract.rows import cases
from tests.helpers import close, matrices

SUBNORMAL = np.float32(1e-40)


def interpreted(function, *arrays):
    exported = jax.export.export(jax.jit(function, keep_unused=True), platforms=["cuda"])(*arrays)
    with mlir.make_ir_context(), ir.Location.unknown():
        module = ir.Module.parse(exported.mlir_module())
        inputs = [ir.DenseElementsAttr.get(np.ascontiguousarray(x)) for x in arrays]
        return [np.array(x) for x in stablehlo.eval_module(module, inputs)]


def assert_as_on_a_cpu(function, *arrays, tolerance=1e-5):
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.tree.leaves(jax.jit(function)(*arrays))
    close(interpreted(function, *arrays), expected, tolerance, tolerance)


def test_the_interpreter_keeps_them():
    assert interpreted(lambda x: x * 1e30, np.array([SUBNORMAL]))[0] > 9e-11


@pytest.mark.slow
def test_the_weights_of_a_sharp_softmax(rng):
    source = rng.normal(size=(6, 8, 3))
    target = source @ matrices(rng.normal(size=(6, 3))).mT
    logits = np.array([0, -1, -94, -95, -96, -97, -98, -99])
    # The second three sets have weights that become subnormal only when they are scaled.
    weights = np.exp(logits + np.repeat([0, 60], 3)[:, None])
    assert_as_on_a_cpu(fit.align_points, *map(np.float32, (source, target, weights)))


@pytest.mark.slow
@pytest.mark.versions
def test_entries_that_are_subnormal():
    y, x = np.meshgrid(*[np.float32([-1, -1e-40, 0, 1e-40, 3e-40, 1])] * 2)
    assert_as_on_a_cpu(arctan2, y, x)
    at_poles = np.float32([[1e-40, 2e-40, 1], [-1e-40, 1e-40, -1], [1e-40] * 3])
    assert_as_on_a_cpu(lambda v: harmonics.spherical(8, v), at_poles)
    assert_as_on_a_cpu(son.to_givens, np.roll(np.eye(3, dtype=np.float32), -1, 0) + SUBNORMAL)


@pytest.mark.parametrize(
    "row",
    cases(
        [
            "so3.project",
            "so3.from_two_axes",
            "sim3.project",
            "son.join_last_axis",
            "fit.mean",
            "fit.mean_pose",
            "fit.geodesic_median",
            "fit.align_points",
            "harmonics.spherical",
            "losses.frame_aligned",
        ]
    ),
)
def test_each_argument_in_turn_with_the_gradient(row):
    """The first item is left as it is, which checks the forms that only a GPU is given."""
    if row.name == "son.join_last_axis" and jax.__version_info__ < (0, 11):
        pytest.skip("In this version of the interpreter, a scatter overwrites its operand")
    arrays = [x[: 1 + len(row.arrays)] for x in row.inputs(np.float32)]
    for k, (name, x) in enumerate(zip(row.arrays, arrays, strict=True)):
        if name not in ("R", "T", "clamp"):  # Those would not be valid.
            x[1 + k] *= SUBNORMAL

    def with_gradient(*arrays):
        values, pull = jax.vjp(row, *arrays)
        return values, pull(jax.tree.map(lambda y: jnp.cos(3 * y), values))

    assert_as_on_a_cpu(with_gradient, *arrays, tolerance=1e-4)
