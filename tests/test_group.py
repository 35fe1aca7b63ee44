"""The group axioms, and `is_valid` and `check`, for every group."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import checkify

from jaxrot import quat, quat_pose, se2, se3, sim3, so2, so3, son
from jaxrot.group import Group
from tests.contract.inputs import BATCH
from tests.helpers import close, finite_differences, float32_only


@dataclass
class Case:
    module: Any
    size: int
    """Of a tangent."""
    space: int

    @property
    def name(self):
        return self.module.__name__.split(".")[1]

    def tangents(self, rng, batch, dtype=np.float64):
        return rng.uniform(-1.5, 1.5, (*batch, self.size)).astype(dtype)

    def exp(self, v):
        return self.module.exp(v)

    def log(self, g):
        return self.module.log(g)

    def identity(self, shape, dtype):
        return self.module.identity(shape, dtype)

    def same(self, a, b, atol):
        """As transformations, so that q equals −q."""
        convert = getattr(self.module, "to_matrix", np.asarray)
        close(convert(a), convert(b), atol)


class SkewCase(Case):
    def tangents(self, rng, batch, dtype=np.float64):
        return super().tangents(rng, batch, dtype) / 2

    def exp(self, v):
        return son.exp(son.hat(v))

    def log(self, g):
        return son.vee(son.log(g))

    def identity(self, shape, dtype):
        return son.identity(self.space, shape, dtype)


class SimilarityCase(Case):
    def tangents(self, rng, batch, dtype=np.float64):
        return super().tangents(rng, batch, dtype) * np.array([1] * 6 + [0.1], dtype)


WITH_JACOBIANS = [Case(so3, 3, 3), Case(se2, 3, 2), Case(se3, 6, 3), SimilarityCase(sim3, 7, 3)]
VECTOR_CASES = [*WITH_JACOBIANS, Case(so2, 1, 2), Case(quat, 3, 3), Case(quat_pose, 6, 3)]
CASES = [*VECTOR_CASES, SkewCase(son, 6, 4)]
every_group = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
vector_groups = pytest.mark.parametrize("case", VECTOR_CASES, ids=lambda case: case.name)


@vector_groups
def test_module_satisfies_the_protocol(case):
    assert isinstance(case.module, Group)
    assert not isinstance(np, Group)


@float32_only
@every_group
@pytest.mark.parametrize(
    "batch", [pytest.param((), marks=pytest.mark.slow), (BATCH,)], ids=["one", "batch"]
)
def test_axioms(case, batch, rng, dtype, eps):
    """The batch is the contract's, to share its programs."""
    G, atol = case.module, 48 * eps
    a, b, c = (case.exp(case.tangents(rng, batch, dtype)) for _ in range(3))
    one = case.identity(batch, dtype)
    points = rng.normal(size=(*batch, case.space)).astype(dtype)
    close(G.compose(G.compose(a, b), c), G.compose(a, G.compose(b, c)), atol)
    close(G.compose(a, one), a, 0)
    close(G.compose(one, a), a, 0)
    close(G.compose(a, G.inverse(a)), one, atol)
    close(G.apply(G.compose(a, b), points), G.apply(a, G.apply(b, points)), atol)
    close(G.apply_inverse(a, G.apply(a, points)), points, atol)
    case.same(G.plus(b, G.minus(a, b)), a, atol)
    case.same(G.project(a), a, atol)
    assert G.is_valid(G.compose(a, b), atol).all()


@pytest.mark.slow
@float32_only
@every_group
def test_interpolation_is_a_one_parameter_subgroup(case, rng, dtype, eps):
    a, v = case.exp(case.tangents(rng, (), dtype)), case.tangents(rng, (), dtype)
    t = np.array([-1, 0, 0.25, 1, 2], dtype)
    b = case.module.compose(a, case.exp(v))
    expected = case.module.compose(a, case.exp(t[:, None] * v))
    close(case.module.interpolate(a, b, t), expected, 64 * eps)


@every_group
def test_log_undoes_exp(case, dtype, eps):
    entries = st.floats(-1.0, 1.0, width=32).map(lambda x: x if abs(x) > 1e-15 else 0.0)

    @given(st.lists(entries, min_size=case.size, max_size=case.size))
    def holds(v):
        v = np.array(v, dtype)
        found = np.asarray(case.log(case.exp(v)))
        close(found[:6], v[:6], 16 * eps * np.linalg.norm(v))
        if case.module is sim3:  # A scale near 1 has no room for more digits.
            close(found[6], v[6], 4 * eps * v.any())

    holds()


@pytest.mark.slow
@float32_only
@vector_groups
def test_adjoint_conjugates(case, rng, dtype, eps):
    G = case.module
    g, v = G.exp(case.tangents(rng, (BATCH,), dtype)), case.tangents(rng, (BATCH,), dtype)
    moved = np.einsum("nij,nj->ni", G.adjoint(g), v)
    close(G.exp(moved), G.compose(G.compose(g, G.exp(v)), G.inverse(g)), 48 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("case", WITH_JACOBIANS, ids=lambda case: case.name)
@pytest.mark.parametrize("scale", [0, 1e-5, 1, 1.9])
@pytest.mark.x64
def test_jacobians_by_their_definition(case, scale, rng):
    G, v = case.module, scale * case.tangents(rng, ())
    back = G.inverse(G.exp(v))
    left = finite_differences(lambda x: G.log(G.compose(G.exp(x), back)), v)
    right = finite_differences(lambda x: G.log(G.compose(back, G.exp(x))), v)
    close(G.left_jacobian(v), left, 1e-8)
    close(G.right_jacobian(v), right, 1e-8)
    close(G.left_jacobian_inverse(v), np.linalg.inv(left), 1e-7)
    close(G.right_jacobian_inverse(v), np.linalg.inv(right), 1e-7)


@pytest.mark.slow
@float32_only
@every_group
def test_rounded_elements_are_valid(case, rng, dtype):
    g = np.asarray(case.exp(case.tangents(rng, (500,))))
    rounded = g.round(6).astype(dtype)
    assert case.module.is_valid(rounded).all()
    assert case.module.is_valid(g.astype(jnp.bfloat16)).all()
    assert not case.module.is_valid(g.round(2), atol=1e-6).all()
    assert not case.module.is_valid(1.001 * rounded).any()
    close(case.module.check(rounded), rounded, 0)
    assert case.module.check(rounded[:0]).size == 0


@pytest.mark.slow
@every_group
@pytest.mark.parametrize(("factor", "cause"), [(np.nan, "finite"), (1.1, "(orthogonal|of unit)")])
def test_check_names_the_first_bad_index_and_the_cause(case, factor, cause, rng):
    g = np.array(case.exp(case.tangents(rng, (2, 3))))
    checked = jax.jit(checkify.checkify(case.module.check))
    assert checked(g)[0].get() is None
    g[1, 1:, 0 if case.module is sim3 else slice(None)] *= factor
    message = rf"{case.name}.check: `g` at index \[1, 1\] is not {cause}"
    with pytest.raises(ValueError, match=message):
        case.module.check(g)
    with pytest.raises(ValueError, match=message):
        checked(g)[0].throw()
    found, g[1, 1:] = np.asarray(jax.jit(case.module.check)(g)), np.nan
    np.testing.assert_array_equal(found, g)


def test_check_tells_reflections_and_zero_quaternions():
    mirror = [[0.15514354, -0.98789194, 0], [-0.98789194, -0.15514354, 0], [0, 0, 1]]
    with pytest.raises(ValueError, match="`g` is a reflection"):
        so3.check(mirror)
    with pytest.raises(ValueError, match="`g` is not orthogonal"):
        so3.check([[3, -4, 1], [5, 3, -7], [-9, 2, 6]])
    with pytest.raises(ValueError, match="`g` is a reflection"):
        so2.check([[0.936, 0.352], [0.352, -0.936]])
    with pytest.raises(ValueError, match="`g` is a reflection"):
        son.check(-np.eye(5))
    with pytest.raises(ValueError, match="`g` is wrong in its last row"):
        se3.check(np.diag([1, 1, 1, 2]))
    with pytest.raises(ValueError, match="`g` is wrong in its last row"):
        se2.check(np.diag([1, 1, 2]))
    with pytest.raises(ValueError, match="`g` is a reflection"):
        sim3.check(np.diag([2, 2, -2, 1]))
    with pytest.raises(ValueError, match="`g` is zero"):
        quat.check([0, 0, 0, 0], atol=2)
    with pytest.raises(ValueError, match=r"so3.is_valid: `atol` must"):
        so3.is_valid(mirror, atol=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "group", [so2, so3, quat, se2, se3, quat_pose], ids=lambda group: group.__name__
)
def test_an_element_is_exactly_where_it_is(group, rng, dtype):
    size = group.log(group.identity()).shape[-1]
    g = group.exp(np.r_[np.ones((1, size)), rng.normal(size=(99, size))].astype(dtype))
    close(group.minus(g, g), 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])
@pytest.mark.x64
def test_neighbouring_poses_far_from_the_origin(group, rng):
    size = group.log(group.identity()).shape[-1]
    a = np.array(group.exp(rng.normal(size=(99, size))))
    a[:, :-1, -1] += 1e5
    a, b = (np.float32(x) for x in (a, group.plus(a, rng.normal(0, 0.3, (99, size)))))
    close(group.minus(a, b), group.minus(np.float64(a), np.float64(b)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("group", [se2, se3, sim3, quat_pose], ids=lambda group: group.__name__)
def test_points_near_a_frame_far_from_the_origin(group, rng):
    (case,) = (case for case in CASES if case.module is group)
    g = np.array(group.exp(case.tangents(rng, (99,))))
    matrices = np.float64(group.to_matrix(g) if group is quat_pose else g)
    origins = g[:, :3] if group is quat_pose else g[:, :-1, -1]
    origins += 1e5
    points = origins + rng.normal(size=origins.shape).astype(np.float32)
    expected = np.linalg.solve(matrices[:, :-1, :-1], (points - origins)[..., None])[..., 0]
    close(jax.jit(group.apply_inverse)(g, points), expected, 2e-6)
