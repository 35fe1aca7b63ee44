import mpmath as mp
import numpy as np
import pytest
from jax import jit

from jaxrot._compiler.fusion.newton import reciprocal, rsqrt
from jaxrot._formulas.trig import arctan2, bessel, sincos
from tests.helpers import close

pytestmark = pytest.mark.optimised


def test_sincos(rng, dtype, eps):
    angles = np.r_[rng.uniform(-1000, 1000, 20_000), np.pi / 4 * np.arange(-9, 10)].astype(dtype)
    wide = angles.astype(np.longdouble)
    close(jit(sincos)(angles), (np.sin(wide), np.cos(wide)), 1.5 * eps)


def test_arctan2(rng, dtype, eps):
    y, x = (rng.normal(size=(2, 20_000)) * 10 ** rng.uniform(-15, 15, (2, 20_000))).astype(dtype)
    close(jit(arctan2)(y, x), np.arctan2(y.astype(np.longdouble), x), 0, 3 * eps)


def test_newton_iterations(rng, dtype, eps):
    x = (10 ** rng.uniform(-36, 36, 20_000)).astype(dtype)
    # Next to the subnormals it needs fused multiply-adds, which only the optimiser makes.
    close(jit(reciprocal)(x), 1 / x.astype(np.longdouble), 0, eps)
    close(jit(rsqrt)(x), 1 / np.sqrt(x.astype(np.longdouble)), 0, 1.5 * eps)
    powers = (4.0 ** np.arange(-20, 20)).astype(dtype)
    close(jit(lambda x: (reciprocal(x), rsqrt(x)))(powers), (1 / powers, powers**-0.5), 0)


@pytest.mark.parametrize("order", range(5))
def test_bessel_on_both_sides_of_its_threshold(order, dtype, eps):
    x = np.r_[np.linspace(1e-9, 40, 200), (order + 1) ** 2 * np.array([1 - 1e-6, 1])].astype(dtype)
    with mp.workdps(30):
        h = [mp.sqrt(mp.mpf(float(a))) for a in x]
        exact = [float(mp.sqrt(mp.pi / 2 / a) * mp.besselj(order + 0.5, a) / a**order) for a in h]
    close(jit(bessel, static_argnums=0)(order, x), exact, 2 * eps * exact[0])
