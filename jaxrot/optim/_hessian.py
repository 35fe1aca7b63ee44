"""The Hessian of a dense problem, and solving with it.

It is kept as the Jacobian J. Forming JᵀWJ would drown the directions that are weakly determined, so
the solves first find a basis in which they are not weak.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from scipy.linalg import lapack

from jaxrot._backend import HOST, NO, YES, ZERO, Backend, Flags, Floats, Integers, Tree, magnitude
from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.problem import Step
from jaxrot._sparse.linear import HARMLESS_RIDGE, LEAST_DAMPING_POWER, SLIGHT, least_curvature

_RIDGE_POWER = 0.75  # Eps to this power outweighs the rounding of a sum of millions of terms.
_SINGULAR = 45  # In eps. A curvature below this share of the diagonal is lost in forming JᵀWJ.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseHessian:
    J: Floats
    weights: Floats | None
    """W's diagonal, or None for ones."""
    bends: Floats | None
    """What the loss's own curvature adds to the weights."""
    backend: Backend = field(metadata={"static": True})
    curvature: Floats | None = None

    def times(self, a: Any, b: Any) -> Floats:
        """One library call. Written out, each small product would be kernels to compile."""
        return a @ b if self.backend is HOST else matmul(a, b)

    def weighted(self, x: Floats) -> Floats:
        return x if self.weights is None else self.weights[:, None] * x

    def force(self, r: Floats) -> Floats:
        """W·r, for flat residuals."""
        return r if self.weights is None else self.weights * r

    def curved(self, curvature: Floats | None, wanted: Flags) -> Self:
        where = self.backend.xp.where
        weights = None if self.bends is None else self.weights + where(wanted, self.bends, 0)
        curvature = None if curvature is None else where(wanted, curvature, 0)
        return replace(self, weights=weights, curvature=curvature)

    def changes(self, step: Floats) -> list[Floats]:
        return [self.times(self.J, step)]

    def product(self, x: Floats) -> Floats:
        first = self.times(self.J.T, self.weighted(self.times(self.J, x)))
        return first if self.curvature is None else first + self.times(self.curvature, x)

    def diagonal(self) -> Floats:
        first = (self.J * self.weighted(self.J)).sum(axis=0)
        return abs(first if self.curvature is None else first + self.curvature.diagonal())


class _Basis(NamedTuple):
    columns: Floats
    """T, with T·Tᵀ about the inverse."""
    x: Floats
    is_definite: Flags
    is_solved: Flags
    turns: Integers


class DenseMatrix(NamedTuple):
    """A Hessian plus a diagonal shift. The protocol `Matrix` explains its methods."""

    hessian: DenseHessian
    diagonal: Floats
    shift: Floats

    def product(self, x: Floats) -> Floats:
        return self.hessian.product(x) + self.shift[:, None] * x

    def no_factor(self) -> None:
        return None

    def _divided(self, T: Floats, A: Any) -> Floats:
        """T·L⁻ᵀ for the Cholesky factor L of A, or NaN if it has none."""
        if self.hessian.backend is not HOST:
            L = lax.linalg.cholesky(A, symmetrize_input=False)
            return lax.linalg.triangular_solve(L, T, lower=True, transpose_a=True)
        L, failure = lapack.dpotrf(A, lower=True)
        return np.nan * T if failure else lapack.dtrtrs(L, T.T, lower=True)[0].T

    def step(
        self, rhs: Floats, old: Tree = None, reuse: Flags = NO, negligible: Floats | float = 0.0
    ) -> Step:
        """By a Cholesky factor with a ridge. If that matters, again in the basis that it gives."""
        hessian, small = self.hessian, eps(rhs)
        xp, times, ridge = hessian.backend.xp, hessian.times, small**_RIDGE_POWER
        shift = self.shift + small**LEAST_DAMPING_POWER * self.diagonal
        shift = xp.where(shift == 0, 1, shift)  # An unknown that nothing measures stays put.
        rest = xp.diag(shift) + (0 if hessian.curvature is None else hessian.curvature)

        def refine(last: _Basis) -> _Basis:
            Q = times(hessian.J, T := last.columns)
            A = times(Q.T, hessian.weighted(Q)) + times(T.T, times(rest, T))
            T = self._divided(T, A + ridge * np.eye(len(A), dtype=A.dtype))
            x = times(T, y := times(T.T, rhs))
            # The ridge's share of the energy y·y is this much at most.
            stretch = ((self.diagonal + shift)[:, None] * x * x).sum()
            is_exact = (last.turns > 0) | (ridge * stretch <= HARMLESS_RIDGE * (y * y).sum())
            works = xp.isfinite(stretch)
            x = xp.where(works, x, last.x)
            return _Basis(T, x, last.is_definite | works, works & is_exact, last.turns + 1)

        def unfinished(last: _Basis) -> Flags:
            return (last.turns == 0) | ((last.turns == 1) & last.is_definite & ~last.is_solved)

        units = xp.diag((self.diagonal + shift) ** -0.5)
        start = _Basis(units, xp.zeros_like(rhs), NO, NO, ZERO)
        _, x, is_definite, is_solved, _ = hessian.backend.loop(unfinished, refine, start)
        is_singular = (x * (_SINGULAR * small * self.diagonal[:, None] * x - rhs)).sum() > 0
        return Step(x, is_definite, is_solved, is_singular, None)

    def newton_step(self, rhs: Floats, old: Tree, keeps_old: Flags) -> tuple[Floats, None, Flags]:
        return self.step(rhs).vector, None, YES

    def solve_exactly(self, rhs: Floats) -> Floats:
        """H⁻¹·rhs for a flat rhs, or NaN if that has a part along what H does not determine.

        In the basis of J's singular vectors, scaled once more, H is well conditioned but for those.
        """
        hessian, n, small = self.hessian, len(rhs), eps(rhs)
        xp, times, is_held = hessian.backend.xp, hessian.times, self.diagonal == 0
        scale, rhs = xp.where(is_held, 1, self.diagonal) ** -0.5, xp.where(is_held, 0, rhs)

        def finite(x: Floats) -> Floats:  # A decomposition may hang on NaN.
            return xp.where(xp.isfinite(x), x, 0)  # type: ignore[no-any-return]

        roots = 1 if hessian.weights is None else magnitude(hessian.weights[:, None]) ** 0.5
        tall = xp.pad(roots * hessian.J * scale[None], [(0, n), (0, 0)])
        # R has the same singular vectors. A GPU's SVD of a tall matrix would allocate a square U.
        V = scale[:, None] * xp.linalg.svd(xp.linalg.qr(finite(tall), mode="r"))[2].T
        Q = times(hessian.J, V)
        H = first_order = times(Q.T, hessian.weighted(Q))
        if hessian.curvature is not None:
            H = H + times(V.T, times(hessian.curvature, V))
        measured = magnitude(first_order.diagonal())
        sizes = xp.maximum(measured, abs(H.diagonal()))
        unit = xp.where(measured >= least_curvature(rhs), sizes, 1) ** -0.5
        values, vectors = xp.linalg.eigh(finite(unit[:, None] * H * unit[None]))
        # Along a gauge, second derivatives leave what is left of the gradient: under √eps.
        is_flat, W = abs(values) < small**0.5, times(V * unit[None], vectors)
        parts, lengths = times(rhs, W), ((W / scale[:, None]) ** 2).sum(axis=0)
        is_free = is_flat & (parts**2 > SLIGHT**2 * lengths * ((scale * rhs) ** 2).sum())
        x = times(W, xp.where(is_flat, 0, parts / xp.where(is_flat, 1, values)))
        return hessian.backend.nan_unless(~is_free.any() & xp.isfinite(H).all(), x)
