"""A start on the group. Steps keep whatever defect it has, so it must have none."""

from typing import Any

import numpy as np

from jaxrot import quat, quat_pose, sim3, so2, so3, son
from jaxrot._backend import HOST, YES, Backend, Flags, Floats, magnitude, over_items
from jaxrot._calling.errors import BadArgument, Label, located
from jaxrot._compiler.context import is_traced, values_of
from jaxrot._compiler.fusion.components import total
from jaxrot._families import MATRIX_GROUPS, POSE_GROUPS, AnyGroup
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.manifold import Space, group_of

_ROUNDING = 16  # In eps: a few products' worth. Within it a start is left exactly as it is.
_MOST_IN_LAST_ROW = 1e-3  # Far above any rounding, and below nearly every rotation's entries.


def _determinants(backend: Backend, M: Floats) -> Floats:
    """Written out up to 3×3, for the library's compiles a whole LU factorisation."""
    if M.shape[-1] > 3:
        return backend.xp.linalg.det(M)
    if M.shape[-1] == 2:
        return M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0]
    cycles = (0, 1, 2), (1, 2, 0), (2, 0, 1)
    return total(
        M[:, 0, i] * (M[:, 1, j] * M[:, 2, k] - M[:, 1, k] * M[:, 2, j]) for i, j, k in cycles
    )


def nearest_rotations(backend: Backend, M: Floats) -> tuple[Floats, Flags]:
    """For finite matrices (count, n, n), and whether each has only one nearest rotation."""
    xp = backend.xp
    if M.shape[-1] == 2:  # An SVD would take a twentieth of a whole solve.
        x, y = M[..., 0, 0] + M[..., 1, 1], M[..., 1, 0] - M[..., 0, 1]
        length = xp.hypot(x, y)
        unique = length > _ROUNDING * eps(M) * magnitude(M).max(axis=(-2, -1))
        c, s = (xp.where(unique, a, b) / xp.where(unique, length, 1) for a, b in ((x, 1), (y, 0)))
        return xp.stack([c, -s, s, c], axis=-1).reshape(M.shape), unique
    U, sigma, Vt = xp.linalg.svd(M)
    side = xp.sign(_determinants(backend, U) * _determinants(backend, Vt))
    U = xp.concatenate([U[..., :-1], U[..., -1:] * side[..., None, None]], axis=-1)
    unique = sigma[..., -2] + side * sigma[..., -1] > _ROUNDING * eps(M) * sigma[..., 0]
    # An SVD leaves up to 20 eps, with which the result would be projected again as a start.
    R, one = backend.matmul(U, Vt), np.eye(M.shape[-1], dtype=M.dtype)[None]
    return backend.matmul(R, 1.5 * one - 0.5 * backend.matmul(R.mT, R)), unique


def _repaired_rotations(backend: Backend, M: Floats) -> tuple[Floats, Flags]:
    xp, one = backend.xp, np.eye(M.shape[-1], dtype=M.dtype)[None]
    defect = magnitude(backend.matmul(M.mT, M) - one).max(axis=(1, 2), initial=0)
    valid = (defect <= _ROUNDING * eps(M)) & (_determinants(backend, M) > 0)

    def repair(_: object) -> tuple[Floats, Flags]:
        R, unique = nearest_rotations(backend, M)
        return xp.where(valid[:, None, None], M, R), unique

    return backend.when(~valid.all(), repair, (M, valid))


def scales(backend: Backend, S: Floats) -> Floats:
    """Of similarities, as (count, 1, 1). That of zero is 1."""
    squares = (S[:, :3, :3] ** 2).sum(axis=(1, 2), keepdims=True) / 3
    return backend.xp.sqrt(backend.xp.where(squares == 0, 1, squares))


def _project(g: Floats, space: Space) -> Floats:
    return space.project(g)


def _repaired(backend: Backend, space: Space, g: Floats) -> tuple[Floats, Flags]:
    xp, group = backend.xp, group_of(space)
    if group in (so2, so3, son):
        return _repaired_rotations(backend, g)
    if group in POSE_GROUPS:
        scale = scales(backend, g) if group is sim3 else 1
        R, unique = _repaired_rotations(backend, g[:, :-1, :-1] / scale)
        R = R * scale
        last_row = xp.zeros_like(g[:, -1:]) + np.eye(g.shape[-1], dtype=g.dtype)[None, -1:]
        return xp.concatenate([xp.concatenate([R, g[:, :-1, -1:]], axis=2), last_row], 1), unique
    if group is quat:
        largest = magnitude(g).max(axis=1, keepdims=True)
        q = g / xp.where(largest > 0, largest, 1)
        length = xp.sqrt((q * q).sum(axis=1, keepdims=True))
        valid = magnitude(length * largest - 1) <= _ROUNDING * eps(g)
        return xp.where(valid, g, q / xp.where(largest > 0, length, 1)), largest[:, 0] > 0
    if group is quat_pose:
        q, unique = _repaired(backend, quat, g[:, 3:])
        return xp.concatenate([g[:, :3], q], axis=1), unique
    is_left = group is None or not len(g)
    return g if is_left else over_items(backend, _project, (), g, space), xp.ones(len(g), bool)


def projected(backend: Backend, space: Space, g: Floats) -> Floats:
    """Elements (count, ...) on the group, and NaN for those that have no one nearest element."""
    xp, axes = backend.xp, tuple(range(1, g.ndim))
    finite = xp.isfinite(g).all(axis=axes, keepdims=True)
    repaired, unique = _repaired(backend, space, xp.where(finite, g, 0))  # An SVD may hang on NaN.
    return backend.nan_unless(finite & unique.reshape(finite.shape), repaired)


def polished(backend: Backend, space: Space, g: Floats) -> Floats:
    """Elements (count, ...) with their defect cubed, and the derivative of g itself."""
    xp, group, x = backend.xp, group_of(space), values_of(g)
    if group in (quat, quat_pose):
        q = x[:, -4:]
        change = q * ((q * q).sum(axis=1, keepdims=True) ** -0.5 - 1)
        change = xp.pad(change, [(0, 0), (x.shape[1] - 4, 0)])
    elif group in MATRIX_GROUPS:
        n = x.shape[-1] - (group in POSE_GROUPS)
        R, size = x[:, :n, :n], scales(backend, x) if group is sim3 else 1
        defect = np.eye(n, dtype=x.dtype)[None] - backend.matmul(R.mT, R) / size**2
        change = backend.matmul(R, 0.5 * defect + 0.375 * backend.matmul(defect, defect))
        change = xp.pad(change, [(0, 0), *[(0, x.shape[-1] - n)] * 2])
    else:
        return g
    return g + xp.where(xp.isfinite(change), change, 0)


def first_not_finite(x: Floats) -> int | None:
    """The first of the concrete items (count, ...) that holds NaN or infinity."""
    is_bad = ~np.isfinite(x).all(axis=tuple(range(1, x.ndim)))
    return int(is_bad.argmax()) if is_bad.any() else None


def refuse_unprojected(argument: str, g: Floats) -> None:
    """For the concrete result of `projected`."""
    if (item := first_not_finite(g)) is not None:
        expected = "be finite, and near one element of its group"
        raise BadArgument(argument, expected, f"NaN, infinity, zero or a reflection at item {item}")


def refuse_reflections(
    label: Label, group: AnyGroup, elements: Floats, information: Floats | None = None
) -> None:
    """For concrete ones, as traced ones have NaN for a logarithm. Padding does not count."""
    elements, information = values_of((elements, information))
    if group not in MATRIX_GROUPS or is_traced(elements, information):
        return
    n = elements.shape[-1] - (group in POSE_GROUPS)
    with np.errstate(all="ignore"):
        wrong = _determinants(HOST, elements[:, :n, :n].astype(float)) < 0
    if information is not None and wrong.any():
        wrong &= (information != 0).any(axis=(-2, -1))
    if wrong.any():
        argument, item = located(label, wrong.argmax())
        raise BadArgument(argument, "hold rotations", f"a reflection at item {item}")


def are_poses(label: Label, matrices: Floats, information: Floats | None = None) -> Flags:
    """Whether the last rows are nearly (0, …, 0, 1). Concrete ones that are not are refused.

    A 3×3 rotation has the shape of a planar pose, and would be solved as one without a word. Items
    with no `information` do not count.
    """
    matrices, information = values_of((matrices, information))
    wrong: Any = (magnitude(matrices[:, -1, :-1]) > _MOST_IN_LAST_ROW).any(axis=1)
    wrong |= matrices[:, -1, -1] < 0
    if not is_traced(wrong) and not wrong.any():
        return YES
    if information is not None:
        wrong = wrong & (information != 0).any(axis=(-2, -1))
    if not is_traced(wrong) and wrong.any():
        row, (argument, item) = matrices[wrong.argmax(), -1], located(label, wrong.argmax())
        expected = (
            "be poses [[R, t], [0, 1]], not bare rotations (whose group is so3) or transposes"
        )
        raise BadArgument(argument, expected, f"the last row {row} at item {item}")
    return ~wrong.any()
