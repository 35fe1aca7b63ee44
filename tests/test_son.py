import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, expm, expm_frechet
from scipy.linalg import polar as scipy_polar
from scipy.stats import special_ortho_group

from jaxrot import quat, so2, so3, son
from tests.helpers import (
    assert_finite,
    assert_rotation,
    close,
    close_up_to_sign,
    float32_only,
    unit,
)

sizes = pytest.mark.parametrize(
    ("n", "dtype"), [(2, np.float32), (4, np.float64), (5, np.float32), (32, np.float32)]
)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def random_skew(rng, *shape):
    A = rng.normal(size=(*shape, shape[-1]))
    return (A - A.mT) / np.sqrt(2 * shape[-1])


def awkward_rotations(rng, n):
    """Rotations in coordinate planes and in random ones, with their sorted plane angles."""
    k = n // 2
    spectra = [
        np.zeros(k),
        np.full(k, 1.0),
        np.full(k, np.pi / 2),
        np.full(k, np.pi),
        np.pi - 1e-6 * rng.uniform(size=k),
        np.pi - 10 ** rng.uniform(-15, -1, k),
        np.resize([np.pi, 0], k),
        np.resize([np.pi, np.pi / 2, np.pi - 1e-6, 1e-6], k),
        np.resize([1.2, np.pi - 1.2], k),
        *rng.uniform(0, np.pi, (6, k)),
    ]
    blocks = np.stack([block_diag(*map(turn, angles), np.eye(n % 2)) for angles in spectra])
    blocks[3] = blocks[3].round()
    Q = special_ortho_group.rvs(n, len(blocks), random_state=rng)
    return np.r_[blocks, Q @ blocks @ Q.mT], -np.sort(-np.array(spectra * 2))


@pytest.mark.slow
@pytest.mark.versions
@sizes
def test_exp_and_log(n, rng, dtype, eps):
    R, angles = awkward_rotations(rng, n)
    A = np.asarray(son.log(R.astype(dtype)))
    close(A, -A.mT, 0)
    close(A[0], 0, 0)
    close(expm(A.astype(float)), R, 8 * n * eps)
    close(np.linalg.svd(A.astype(float))[1][:, : n - 1 : 2], angles, 8 * n * eps)
    A = random_skew(rng, len(R), n).astype(dtype)
    close(son.exp(A), expm(A.astype(float)), 8 * n * eps)
    # At large angles SciPy's expm is itself a thousand eps off, and the spectral form is not.
    values, V = np.linalg.eigh(32j * A.astype(float))
    close(
        son.exp(32 * A), ((V * np.exp(-1j * values)[:, None]) @ V.conj().mT).real, 32 * 8 * n * eps
    )
    scales = np.r_[1e-20, np.geomspace(1e-10, 0.5, len(R) - 1)][:, None, None]
    small = (scales * random_skew(rng, len(R), n)).astype(dtype)
    close(son.log(son.exp(small)) / scales, small / scales, 8 * n * eps)


@pytest.mark.slow
@sizes
def test_decompositions_rebuild_their_input(n, rng, dtype, eps):
    R, angles = awkward_rotations(rng, n)
    R, atol = R.astype(dtype), 8 * n * eps
    close(son.from_givens(son.to_givens(R)), R, atol)

    basis, found = son.to_planes(R)
    close(found, angles, atol)
    close(basis.mT @ np.asarray(basis, float), np.eye(n), atol)
    close(son.from_planes(basis, found), R, atol)

    direction, rest = son.split_last_axis(R)
    assert_rotation(rest, atol)
    close(son.join_last_axis(direction, rest), R, atol)

    A = random_skew(rng, len(R), n).astype(dtype)
    close(son.cayley(A), (np.eye(n) + A) @ np.linalg.inv(np.eye(n) - A), atol)
    close(son.inverse_cayley(son.cayley(A)), A, atol)


@pytest.mark.slow
@sizes
def test_repair(n, rng, dtype, eps):
    M = rng.normal(size=(12, n, n))
    M[0], M[1], M[2], M[3, :, 1] = 0, np.eye(n)[::-1], np.outer(M[2, 0], M[2, 1]), M[3, :, 0]
    scale = np.resize([1, 1e-30, 1e30], 12)[:, None, None]
    given, atol = (scale * M).astype(dtype), 8 * n * eps
    M = given / scale
    size = np.maximum(1, np.linalg.norm(M, 2, axis=(1, 2)))[:, None, None]

    Q, S = (np.asarray(x, float) for x in son.polar(given))
    close(Q.mT @ Q, np.eye(n), atol)
    close((Q @ S / scale - M) / size, 0, atol)
    close((S / scale - [scipy_polar(x)[1] for x in M]) / size, 0, atol)

    R = son.project(given)
    assert_rotation(R, atol)
    best = np.linalg.svd(M)[1]
    best[:, -1] *= np.sign(np.linalg.det(M))
    close(np.sum(R * M, axis=(1, 2)), best.sum(axis=1), atol, atol)

    R = np.asarray(son.gram_schmidt(given), float)
    assert_rotation(R, atol)
    close(np.tril(R.mT @ M, -1) / size, 0, atol)
    assert (np.diagonal(R.mT @ M, axis1=1, axis2=2)[4:, :-1] > 0).all()


def test_huge_angles_give_a_rotation_or_nan(rng, dtype, eps):
    scales = 10.0 ** np.arange(30)
    R = son.exp((scales[:, None, None] * random_skew(rng, 30, 4)).astype(dtype))
    finite = np.isfinite(R).all(axis=(1, 2))
    assert finite[:7].all()
    assert_rotation(R[finite], 16 * eps)


@pytest.mark.slow
@float32_only
def test_textbook_examples(dtype, eps):
    minus = -np.eye(4, dtype=dtype)
    assert son.is_valid(minus)
    close(son.to_planes(minus)[1], np.pi, 4 * eps)
    close(son.exp(son.log(minus)), minus, 16 * eps)
    basis, angles = son.to_planes(block_diag([[0, -1], [1, 0]], -np.eye(2), 1).astype(dtype))
    close(angles, [np.pi, np.pi / 2], 4 * eps)
    close(abs(basis[:, -1]), np.eye(5)[-1], 4 * eps)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(4, np.float64), (5, np.float32)])
def test_derivatives_where_angles_and_singular_values_repeat(n, rng, dtype, eps):
    """Against SciPy's Fréchet derivative, and against identities that must hold to second order."""
    Q = special_ortho_group.rvs(n, random_state=rng)
    generator = np.array([[0, -1], [1, 0]])
    spectra = [(0, 0), (1, 1), (2, 0), (np.pi - 1e-4, 1)]
    A = np.stack(
        [Q @ block_diag(*(a * generator for a in s), np.zeros((n % 2,) * 2)) @ Q.T for s in spectra]
    )
    E, S = random_skew(rng, 4, n), rng.normal(size=(4, n, n)) / n
    A, E, S = A.astype(dtype), E.astype(dtype), (S + S.mT).astype(dtype)

    def path(t):
        R = son.exp(A + t * E)
        stretched = R + t * son.compose(R, S)
        return R, son.log(R), son.project(stretched), son.polar(stretched)

    def slope(t):
        return jax.jvp(path, (t,), (dtype(1),))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (dtype(1),)))(dtype(0))
    atol = 16 * n * eps
    close(
        first[0],
        [expm_frechet(a, e)[1] for a, e in zip(A.astype(float), E.astype(float), strict=True)],
        atol,
    )
    close(first[1:], (E, first[0], (first[0], S)), atol)
    close(second[1:], (0, second[0], (second[0], 0)), 4 * atol)


@pytest.mark.slow
@float32_only
def test_two_half_turns_get_a_finite_gradient(dtype):
    assert_finite(jax.grad(lambda R: son.log(R)[0, 1])(-np.eye(4, dtype=dtype)))


@pytest.mark.slow
@pytest.mark.parametrize("small", [so2, so3], ids=["so2", "so3"])
@pytest.mark.x64
def test_agrees_with_the_small_groups_and_embeds_them(small, rng):
    v = rng.uniform(-1.5, 1.5, (30, 1 if small is so2 else 3))
    R = small.exp(v)
    close((son.hat(v), son.exp(son.hat(v)), son.vee(son.log(R))), (small.hat(v), R, v), 1e-14)
    padded = np.pad(v, [(0, 0), (6 - v.shape[1], 0)])
    close(son.exp(son.hat(padded)), son.embed(R, 4), 1e-14)
    close(son.vee(son.log(son.embed(R, 4))), padded, 1e-14)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.x64
def test_bch_converges_at_its_order(order, rng):
    a, b = np.array([0.04, 0.02])[:, None, None] * random_skew(rng, 2, 5)[:, None]
    error = np.linalg.norm(expm(np.array(son.bch(a, b, order))) - expm(a) @ expm(b), axis=(1, 2))
    close(np.log2(error[0] / error[1]), order + 1, 0.1)
    close(son.bracket(a, b), a @ b - b @ a, 1e-18)


@pytest.mark.x64
def test_givens_angles_multiply_in_the_stated_order(rng):
    a, b, c = angles = rng.normal(size=3)
    close(son.from_givens(angles), so3.about_z(a) @ so3.about_y(-b) @ so3.about_x(c), 1e-15)
    close(son.plane_rotation(3, 2, 0, a), so3.about_y(a), 1e-15)


def test_quaternion_pairs(rng, dtype, eps):
    left, right, x = unit(rng.normal(size=(3, 30, 4))).astype(dtype)
    R = son.from_quat_pair(left, right)
    close(son.apply(R, x), quat.compose(quat.compose(left, x), quat.inverse(right)), 8 * eps)
    close_up_to_sign(np.concatenate(son.to_quat_pair(R), axis=1), np.c_[left, right], 8 * eps)
    R = awkward_rotations(rng, 4)[0].astype(dtype)
    close(son.from_quat_pair(*son.to_quat_pair(R)), R, 16 * eps)


@pytest.mark.slow
def test_the_program_does_not_grow_with_n():
    def length(function, n):
        gradient = jax.grad(lambda M: jax.tree.leaves(function(M))[0].sum())
        return jax.jit(gradient).lower(np.eye(n)).as_text().count("\n")

    for function in son.exp, son.to_planes, son.to_givens, son.gram_schmidt:
        assert length(function, 64) < 1.1 * length(function, 8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: son.exp(np.zeros((1, 1))), "son.exp: `v` must have shape .* with n ≥ 2"),
        (lambda: son.compose(np.eye(4), np.eye(5)), r"`b` must have shape \(..., 4, 4\)"),
        (lambda: son.identity(1), "son.identity: `n` must be at least 2, got 1"),
        (lambda: son.embed(np.eye(4), 3), "son.embed: `n` must be at least 4, got 3"),
        (lambda: son.plane_rotation(4, 1, 1, 0.0), "`j` must differ from `i`"),
        (lambda: son.plane_rotation(4, 4, 1, 0.0), "`i` must be an axis from 0 to 3"),
        (lambda: son.bch(np.eye(4), np.eye(4), 0), "son.bch: `order` must be at least 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
