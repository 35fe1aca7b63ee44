"""Any units: the scales and shifts that a row ignores are found by trial, and then made extreme."""

import itertools
import re

import jax
import numpy as np

from tests.contract.common import rotation_blocks
from tests.helpers import close

# They keep a quaternion's length only within 2^±32. `test_quat.py` tests their rotations.
_RESCALING = r"quat\.(compose|plus|interpolate)"
_POINTS = "source", "target", "origin", "on_x", "in_plane", "points", "true_points"


def _is_pose(row, x):
    if row.name.startswith("quat_pose") and x.shape[1:] == (7,):
        return True
    return x.ndim > 2 and x.shape[-1] == x.shape[-2] and (x[..., -1, -1] == 1).all()


def _lengths(row, name, x):
    """The entries that may have a unit: the translation of a pose or a twist, or else all."""
    mask = np.zeros(x.shape, bool)
    if _is_pose(row, x):
        mask[np.s_[:, :3] if x.ndim == 2 else np.s_[..., :-1, -1]] = True
    elif name == "v" and re.match("se[23]|sim3|quat_pose", row.name):
        mask[..., : 2 if "se2" in row.name else 3] = True
    return mask if mask.any() else ~mask


def _choices(row, arrays, is_wanted):
    """For each way to pick some of the wanted arguments, a mask for every argument."""
    options = [
        [np.False_] + [_lengths(row, name, x)] * bool(is_wanted(name, x))
        for name, x in zip(row.arrays, arrays, strict=True)
    ]
    return list(itertools.product(*options))[1:]


def _outputs(row, arrays):
    """The floats of each item in a row. Float64 goes without `vmap`, which would round it."""
    if row.batched or arrays[0].dtype != np.float64:
        result = row(*arrays)
    else:
        result = jax.tree.map(lambda y: y[None], row.one(*(x[0] for x in arrays)))
    leaves = [np.asarray(y) for y in jax.tree.leaves(result)]
    floats = [y.view(np.float32).reshape(len(y), -1) for y in leaves if y.dtype.kind in "fc"]
    return np.hstack([np.zeros((len(leaves[0]), 0)), *floats])


def _agree(a, b):
    """Whether each entry of the result is the same, in all the items."""
    return np.isclose(a, b, rtol=1e-4, atol=1e-5).all(axis=0)


def _assert_same(row, found, expected):
    size = np.maximum(1, abs(expected).max(axis=1, keepdims=True, initial=0))
    close((found - expected) / size, 0, 2 * row.float32_eps * np.finfo(np.float32).eps)


def takes_any_scale(row):
    """It returns the count of choices of arguments that the result is invariant or linear in."""
    arrays, count = row.inputs(np.float32), 0
    plain = _outputs(row, arrays)
    if plain.size == 0 or re.match(_RESCALING, row.name):
        return count

    def scaled(masks, factor):
        factors = (np.where(mask, factor, 1).astype(factor.dtype) for mask in masks)
        return _outputs(row, [x * f for x, f in zip(arrays, factors, strict=True)])

    for masks in _choices(row, arrays, lambda _, x: _is_pose(row, x) or not rotation_blocks(x)):
        doubled = scaled(masks, np.float32(2))
        invariant = _agree(doubled, plain)
        if not (invariant | _agree(doubled / 2, plain)).all():
            continue
        count += 1
        for factor in np.float32([2.0**-100, 2.0**100]):  # About 1e∓30, and exact.
            _assert_same(row, scaled(masks, factor) / np.where(invariant, 1, factor), plain)
        is_whole = all(mask.all() or not mask.any() for mask in masks)
        if invariant.all() and is_whole and "times" not in row.arrays:
            for factor in np.float64([2.0**-200, 2.0**200]):
                found = scaled(masks, factor)
                _assert_same(row, found, plain[: len(found)])
    return count


def takes_any_origin(row):
    """In float64, as far off as UTM coordinates. It returns the count of entries that ignore it."""
    arrays, count = row.inputs(np.float64), 0
    names = *_POINTS, *("times", "t") * ("times" in row.arrays)
    for masks in _choices(row, arrays, lambda name, x: name in names or _is_pose(row, x)):
        plain, near, far = (
            _outputs(row, [x + shift * mask for x, mask in zip(arrays, masks, strict=True)])
            for shift in (0, 0.125, 5.4e6)
        )
        if (invariant := _agree(near, plain)).any():
            _assert_same(row, far[:, invariant], plain[:, invariant])
        count += invariant.sum()
    return count
