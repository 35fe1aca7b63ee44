import itertools
import warnings

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import euler, so3
from tests import reference
from tests.helpers import assert_finite, close, close_up_to_sign, float32_only, tiers

FIXED = ["".join(s) for s in itertools.product("xyz", repeat=3) if s[0] != s[1] != s[2]]
SEQUENCES = FIXED + [seq.upper() for seq in FIXED]


def angles_near_the_lock(rng, seq, gaps):
    poles = np.array([0, np.pi] if seq[0] == seq[2] else [-np.pi / 2, np.pi / 2])
    angles = rng.uniform(-3.1, 3.1, (200, 3))
    pole = rng.integers(2, size=200)
    angles[:, 1] = poles[pole] + (1 - 2 * pole) * gaps
    return angles


def same_angles(actual, expected, atol):
    close(np.angle(np.exp(1j * (np.asarray(actual, float) - expected))), 0, atol)


@pytest.mark.parametrize(
    ("seq", "dtype"),
    [
        pytest.param("ZYX", np.float32, marks=pytest.mark.optimised),
        pytest.param("zxz", np.float32, marks=pytest.mark.optimised),
        *(pytest.param(x, np.float64, marks=pytest.mark.slow) for x in SEQUENCES),
    ],
)
def test_agrees_with_scipy_away_from_near_and_at_the_lock(seq, rng, dtype, eps):
    away, near, at = rng.uniform(0.3, np.pi - 0.3, 200), 10 ** rng.uniform(-17, -1, 200), 0
    for gaps in away, near, at:
        angles = angles_near_the_lock(rng, seq, gaps)
        rotation = Rotation.from_euler(seq, angles)
        R = rotation.as_matrix().astype(dtype)
        q = rotation.as_quat(scalar_first=True).astype(dtype)
        close(euler.to_matrix(angles.astype(dtype), seq), R, 6 * eps)
        close_up_to_sign(euler.to_quat(angles.astype(dtype), seq), q, 4 * eps)
        for found in euler.from_matrix(R, seq), euler.from_quat(-3 * q, seq):
            close(Rotation.from_euler(seq, np.array(found, float)).as_matrix(), R, 16 * eps)
            close(found[:, 1], angles[:, 1], 8 * eps)
            assert (abs(found) <= dtype(np.pi)).all()
            if gaps is not near:
                with warnings.catch_warnings(action="ignore"):
                    same_angles(found, rotation.as_euler(seq), 24 * eps)
        if gaps is not near:
            assert (euler.is_gimbal_locked(R, seq) == (gaps is at)).all()


@pytest.mark.optimised
@float32_only
@pytest.mark.parametrize("seq", ["ZYX", "zxz"])
@pytest.mark.slow
def test_against_mpmath(seq, dtype):
    def matrix(angles):
        turns = [
            reference.exp([angle * (axis == letter) for axis in "xyz"])
            for angle, letter in zip(angles, seq.lower(), strict=True)
        ]
        a, b, c = turns if seq.isupper() else turns[::-1]
        return a * b * c

    def round_trip(angles):
        return euler.from_matrix(euler.to_matrix(angles, seq), seq)

    angles = reference.sweep(dtype)[::3]
    reference.assert_accurate(lambda a: euler.to_matrix(a, seq), matrix, angles, (4, 8, 32))
    angles[:, 1] = angles[:, 1] / 5 + (np.pi / 2 if seq == "zxz" else 0)
    reference.assert_accurate(round_trip, mp.matrix, angles, (8, 16, 64))


@pytest.mark.optimised
def test_small_angles_keep_their_relative_accuracy(dtype, eps):
    angles = np.array([1e-20, -2e-20, 3e-20], dtype)
    close(euler.from_matrix(euler.to_matrix(angles, "ZYX"), "ZYX"), angles, 0, 8 * eps)


@pytest.mark.slow
@pytest.mark.optimised
def test_gimbal_lock_rebuilds_the_matrix_inside_one_jit(rng, dtype, eps):
    angles = angles_near_the_lock(rng, "ZYX", eps * rng.uniform(0, 20, 200)).astype(dtype)
    angles[0] = 0.3, -np.pi / 2, -0.7

    def error(angles):
        R = euler.to_matrix(angles, "ZYX")
        return euler.to_matrix(euler.from_matrix(R, "ZYX"), "ZYX") - R

    close(jax.jit(error)(angles), 0, 16 * eps)
    assert_finite(jax.jit(jax.grad(lambda a: error(a).sum()))(angles))


@pytest.mark.parametrize(
    "pair",
    [
        [(90, 45, -105), (-270, -315, 255)],
        [(72, 0, 0), (40, 0, 32)],
        [(45, 60, -30), (-135, -60, 150)],
    ],
)
def test_degrees_and_equivalent_angles(pair, dtype, eps):
    R = euler.to_matrix(np.array(pair, dtype), "zyz", degrees=True)
    close(R[0], R[1], 8 * eps)
    close(euler.from_matrix(R, "zyz", degrees=True), pair[0], 8 * 180 / np.pi * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_one_and_two_axes():
    close(euler.to_matrix(0.3, "y"), so3.about_y(0.3), 0)
    close(euler.to_matrix([[0.3]], "Y"), so3.about_y([0.3]), 0)
    for seq in "xz", "XZ":
        expected = Rotation.from_euler(seq, [0.3, -2])
        close(euler.to_matrix([0.3, -2], seq), expected.as_matrix(), 1e-15)
        close(euler.to_quat([0.3, -2], seq), expected.as_quat(scalar_first=True), 1e-15)


@pytest.mark.parametrize("seq", ["", "xy", "xxy", "XYY", "xYz", "abc", "xyzx"])
def test_bad_sequences(seq):
    with pytest.raises(ValueError, match=rf"euler.from_matrix: `seq` must be three .*got '{seq}'"):
        euler.from_matrix(np.eye(3), seq)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize("seq", ["ZYX", "xyz", "XYZ", "zxz"])
def test_unroll_through_the_poles_and_past_half_turns(seq, dtype):
    pole = 180 if seq == "zxz" else 90
    k = np.arange(-2, 200)
    # Exactly on the pole only the outer angles' sum is known, so there the third stands still.
    angles = np.c_[20 + 3 * k, pole + 5 * k, 10 + 0 * k].astype(dtype)
    with jax.enable_x64(True):
        wrapped = dtype(
            euler.from_matrix(euler.to_matrix(np.float64(angles), seq, True), seq, True)
        )
    close(euler.unroll(wrapped, seq, degrees=True), angles, 1e-3 if dtype == np.float32 else 1e-10)


@pytest.mark.x64
def test_unroll_goes_on_after_a_gap():
    gap = [np.nan, 0, np.inf]
    found = np.asarray(euler.unroll([gap, [3, 0, 0], gap, [3.2 - 2 * np.pi, 0, 0]], "ZYX"))
    close(found[1::2], [[3, 0, 0], [3.2, 0, 0]], 1e-15)
    assert np.isnan(found[::2, 0]).all()


@pytest.mark.parametrize("seq", tiers(SEQUENCES, ["ZYX", "zxz"]))
def test_rates_against_differences_of_scipy(seq, rng):
    angles, rates = angles_near_the_lock(rng, seq, rng.uniform(0.3, 2.8, 200)), rng.normal(size=3)
    behind, ahead = (Rotation.from_euler(seq, angles + h * rates) for h in (-1e-6, 1e-6))
    omega = (behind.inv() * ahead).as_rotvec() / 2e-6
    close(euler.angular_velocity(angles, rates, seq), omega, 1e-6)
    close(euler.rates(angles, omega, seq), rates, 4e-6)


def test_at_the_lock_only_the_outer_rates_have_a_pole():
    first, middle, third = euler.rates([0.3, 0, 0], [2, 1, 0], "ZXZ")
    assert not np.isfinite([first, third]).any()
    assert middle == 2
    with pytest.raises(ValueError, match=r"euler.rates: `seq` must be three letters"):
        euler.rates([0, 0, 0], [0, 0, 0], "ZY")
