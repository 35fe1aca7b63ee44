"""Preintegration of a stream, for all its intervals at once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import (
    AnyArray,
    ArrayLike,
    ItemShape,
    Times,
    Unbatched,
    align_ranks,
    as_numbers,
    refuse_symbolic,
)
from jaxrot._calling.clock import (
    MOST_SECONDS,
    PASS_THE_UNIT,
    TIME_UNITS,
    Clock,
    as_clock,
    check_increasing,
    in_unix_nanoseconds,
    refuse_blurred,
)
from jaxrot._calling.errors import BadArgument, checking, one_of, reporting
from jaxrot._calling.exports import exportable_tuple
from jaxrot._calling.numerical import numerical
from jaxrot._calling.padding import Arrays, Padded, extended, padded_size, shortened
from jaxrot._compiler.context import is_traced
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.fusion.products import matmul
from jaxrot._formulas.nans import nan_where
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import symmetric_part
from jaxrot._kernels.weights import refuse_negative
from jaxrot.imu._increments import cut, integrated

_SAMPLE_ENTRIES = 16  # For `padded_size`: one sample takes as long as so many numbers in a fit.
# There is room for an interval to every so many samples. So as a stream grows, its samples and its
# intervals outgrow their padding at the same moment, and that costs one compilation.
_SAMPLES_TO_AN_INTERVAL = 64
# Long rows that are a power of two apart crowd the same lines of the cache. Nine more blocks of
# samples part them, which takes a fifth off the time.
_STAGGER, _MOST_UNSTAGGERED = 144, 4096


def _need_a_unit(first: Any, steps: AnyArray) -> AnyArray:
    """Whether streams are in neither seconds nor Unix nanoseconds, by their steps (..., count).

    No IMU takes a second for most of its samples, but a clock in a finer unit ticks in such steps.
    """
    are_ticks = 2 * (steps >= 1).sum(axis=-1) > (steps > 0).sum(axis=-1)
    return ~in_unix_nanoseconds(first) & (are_ticks | (abs(first) > MOST_SECONDS))


def _refuse_without_unit(times: ArrayLike) -> None:
    t = as_numbers("times", times)[0]
    if is_traced(t) and jnp.issubdtype(t.dtype, jnp.integer) and t.dtype.itemsize < 8:
        raise BadArgument("times", "have a unit", f"{t.dtype}. {PASS_THE_UNIT}")
    if is_traced(t) or not t.ndim or np.asarray(t)[..., 1:].size == 0:
        return
    first, steps = np.asarray(t)[..., 0].astype(float), np.diff(np.asarray(t)).astype(float)
    if (is_unclear := _need_a_unit(first, steps)).any():
        start, step = first[is_unclear][0], np.median(steps[is_unclear][0])
        got = f"{start:g} in steps of {step:g}. {PASS_THE_UNIT}"
        raise BadArgument("times", "have a unit, unless they are plainly seconds", got)


def _refuse_cuts_outside(times: ArrayLike, cuts: ArrayLike) -> None:
    t, c = as_numbers("times", times)[0], as_numbers("cuts", cuts)[0]
    if is_traced(t, c) or not (t.ndim and c.ndim and t.size and c.size):
        return
    t, c = np.asarray(t), np.asarray(c)
    first, last, early, late = np.broadcast_arrays(t[..., 0], t[..., -1], c[..., 0], c[..., -1])
    is_outside = (early < first) | (late > last)
    if is_outside.any():
        k = np.argwhere(is_outside)[0].tolist()
        expected = f"lie within the times, {first[*k]} to {last[*k]}"
        raise BadArgument("cuts", expected, f"{early[*k]} to {late[*k]}")


def _padded_stream(arrays: Arrays, _: object) -> Padded | None:
    """The `Padding` of `preintegrate`. It adds samples and intervals that last for no time."""
    times, gyro, accel = arrays["times"], arrays["gyro"], arrays["accel"]
    cuts: Any = arrays.get("cuts")
    bias: Any = arrays.get("bias")
    streams = [(times, 1), (gyro, 2), (accel, 2)] + [(cuts, 1)] * (cuts is not None)
    if any(len(x.shape) < rank or 0 in x.shape for x, rank in streams):
        return None
    samples, readings = times.shape[-1] - 1, gyro.shape[-2]
    if not samples or readings not in (samples, samples + 1) or accel.shape[-2] != readings:
        return None
    size = padded_size(samples, _SAMPLE_ENTRIES * gyro.size // (3 * readings))
    length = size + _STAGGER * (size > _MOST_UNSTAGGERED)
    padded = arrays | extended({"gyro": gyro, "accel": accel}, -2, length)
    padded["times"] = extended(times, -1, length + 1)
    if cuts is None:
        return padded, None
    count, axis = cuts.shape[-1] - 1, max(len(x.shape) - rank for x, rank in streams)
    is_per_interval = bias is not None and bias.ndim > axis + 1 and bias.shape[-2] != 1
    if not count or (is_per_interval and bias.shape[-2] != count):
        return None
    intervals = 1 if count == 1 else max(padded_size(count), size // _SAMPLES_TO_AN_INTERVAL)
    padded["cuts"] = extended(cuts, -1, intervals + 1)
    if is_per_interval:
        padded["bias"] = extended(bias, -2, intervals)
    return padded, lambda found: shortened(found, found.duration.ndim - 1, count)


@exportable_tuple
class Preintegrated(NamedTuple):
    """The motion over intervals, without gravity, in the body frame at the start of each.

    Errors are (Δp + δp, Δv + δv, ΔR·exp δθ), in that order.

    Attributes:
        duration: (...), in seconds.
        position: Δp (..., 3).
        velocity: Δv (..., 3).
        rotation: ΔR (..., 3, 3).
        covariance: (..., 9, 9), of the errors that the noise causes.
        bias: (..., 6), the one that was subtracted.
        bias_jacobian: (..., 9, 6), of the errors in the bias.
    """

    duration: Array
    position: Array
    velocity: Array
    rotation: Array
    covariance: Array
    bias: Array
    bias_jacobian: Array


def _of_one_stream(
    times: Clock, cuts: Clock, readings: Array, bias: Array, noise: Array, time_unit: str | None
) -> Preintegrated:
    """For `readings` (samples, 6), which are ordered as a bias is, and one bias for each interval.

    `noise` (9,) has the densities of the accelerometer, of the gyroscope and of the integration.
    """
    pieces, count = cut(times, cuts), len(bias)
    unit = jnp.asarray(10.0 ** TIME_UNITS[time_unit or "s"], readings.dtype)
    is_unclear = jnp.any(times.blurs(cuts))
    if time_unit is None:
        unit = jnp.where(in_unix_nanoseconds(times.rounded[0]), 1e-9, unit)
        is_unclear |= _need_a_unit(times.rounded[0], times.spans())
    sum_by_interval = partial(
        jax.ops.segment_sum,
        segment_ids=pieces.interval,
        num_segments=count,
        indices_are_sorted=True,
    )
    h = pieces.span.astype(unit.dtype) * unit
    x = readings[pieces.sample] - bias[pieces.interval][None]

    # Bad pieces are left out and their intervals marked, so that NaN reaches no other's derivative.
    is_good = jnp.isfinite(x).all(axis=-1) & (h >= 0)
    is_spoiled = sum_by_interval((~is_good & (h != 0)).any(axis=0).astype(h.dtype)) > 0
    is_in_order = (times.spans() >= 0).all() & (cuts.spans() >= 0).all()
    is_inside = (cuts[0] - times[0] >= 0) & (times[-1] - cuts[-1] >= 0)
    is_spoiled |= is_unclear | ~(is_in_order & is_inside & ((noise >= 0) & (noise < jnp.inf)).all())
    h = jnp.where(is_good, h, 0)
    accel, gyro = vector(jnp.where(is_good[..., None], x, 0)).split(3)

    (q, v, p, _), *of_blocks = integrated(pieces, accel, gyro, h, noise)
    covariance, slope = (sum_by_interval(jnp.moveaxis(y, -1, 0)) for y in of_blocks)
    R = rotations.write_matrix(q)

    # So far δθ is in the frame at the interval's start. The result has it in the frame at the end.
    to_end = jnp.tile(jnp.eye(9, dtype=R.dtype), (count, 1, 1)).at[:, 6:, 6:].set(R.mT)
    duration = nan_where(is_unclear, cuts.spans().astype(h.dtype) * unit)
    covariance += duration[:, None, None] * jnp.diag(jnp.pad(noise[6:] ** 2, (0, 6)))[None]
    covariance = symmetric_part(matmul(to_end, covariance, to_end.mT))
    # The bias is subtracted from the readings, so its Jacobian is minus theirs.
    parts = join(p), join(v), R, covariance, -matmul(to_end, slope)
    position, velocity, R, covariance, slope = (
        nan_where(is_spoiled.reshape(-1, *[1] * (y.ndim - 1)), y) for y in parts
    )
    return Preintegrated(duration, position, velocity, R, covariance, bias, slope)


def _densities(name: str, given: ArrayLike) -> Array:
    if (noise := jnp.asarray(given)).shape not in ((), (3,)):
        raise BadArgument(name, "have shape () or (3,)", noise.shape)
    return jnp.broadcast_to(noise, (3,))


def _preintegrate(
    times: Clock,
    gyro: Array,
    accel: Array,
    cuts: Clock | None = None,
    bias: Array | None = None,
    gyro_noise: ArrayLike = 0,
    accel_noise: ArrayLike = 0,
    integration_noise: ArrayLike = 0,
    time_unit: str | None = None,
) -> Preintegrated:
    """Check the shapes, broadcast everything to one batch of streams, and map over that."""
    items: dict[str, ItemShape] = {
        "gyro": ("count", 3), "accel": ("count", 3), "times": ("times",), "cuts": ("cuts",),
    }  # fmt: skip
    given: dict[str, Any] = {"gyro": gyro, "accel": accel, "times": as_clock(times)}
    given = align_ranks(given | ({} if cuts is None else {"cuts": as_clock(cuts)}), items)
    gyro, accel, times = given["gyro"], given["accel"], given["times"]
    ends, samples = given.get("cuts", times[..., np.array([0, -1])]), times.shape[-1] - 1
    refuse_symbolic("times", jax.ShapeDtypeStruct((samples, ends.shape[-1]), gyro.dtype))
    if samples < 1 or gyro.shape[-2] not in (samples, samples + 1):
        expected = (
            f"have at least two, and one for each of the {gyro.shape[-2]} readings or one more"
        )
        raise BadArgument("times", expected, times.shape)
    if (count := ends.shape[-1] - 1) < 1:
        raise BadArgument("cuts", "have at least two", ends.shape)

    batch = jnp.broadcast_shapes(
        gyro.shape[:-2], accel.shape[:-2], times.shape[:-1], ends.shape[:-1]
    )
    bias = jnp.zeros(6, gyro.dtype) if bias is None else bias
    is_per_interval = cuts is not None and bias.ndim > len(batch) + 1
    each = bias if is_per_interval else bias[..., None, :]
    try:
        batch = jnp.broadcast_shapes(batch, each.shape[:-2])
        each = jnp.broadcast_to(each, (*batch, count, 6))
    except ValueError:
        raise BadArgument(
            "bias", f"have shape (6,), {(*batch, 6)} or {(*batch, count, 6)}", bias.shape
        ) from None
    readings = jnp.concatenate(jnp.broadcast_arrays(accel, gyro), axis=-1)
    readings = jnp.broadcast_to(readings, (*batch, *readings.shape[-2:]))
    clocks = (
        x.map(lambda part: jnp.broadcast_to(part, (*batch, part.shape[-1]))) for x in (times, ends)
    )
    densities = {"accel": accel_noise, "gyro": gyro_noise, "integration": integration_noise}
    noise = jnp.concatenate([_densities(f"{name}_noise", x) for name, x in densities.items()])
    of_streams: Any = partial(_of_one_stream, noise=noise, time_unit=time_unit)
    for _ in batch:
        of_streams = jax.vmap(of_streams)
    found: Preintegrated = of_streams(*clocks, readings, each)
    return jax.tree.map(lambda x: x.squeeze(len(batch)), found) if cuts is None else found


_preintegrate.__qualname__ = "preintegrate"  # Errors name the public function.
_compiled = numerical(
    _padded_stream,
    times=Times(),
    gyro=Unbatched(),
    accel=Unbatched(),
    cuts=Times(),
    bias=Unbatched((6,)),
    gyro_noise=Unbatched(),
    accel_noise=Unbatched(),
    integration_noise=Unbatched(),
)(_preintegrate)


@checking(
    gyro_noise=partial(refuse_negative, "gyro_noise"),
    accel_noise=partial(refuse_negative, "accel_noise"),
    integration_noise=partial(refuse_negative, "integration_noise"),
)
@reporting
def preintegrate(
    times: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike,
    cuts: ArrayLike | None = None,
    *,
    bias: ArrayLike | None = None,
    gyro_noise: ArrayLike = 0,
    accel_noise: ArrayLike = 0,
    time_unit: str | None = None,
    integration_noise: ArrayLike = 0,
) -> Preintegrated:
    """The motion between consecutive `cuts`, or with no interval axis over the whole stream.

    Sample k holds from `times[k]` to `times[k + 1]`, and is integrated exactly. All intervals are
    one compiled call, whose memory is linear in the samples and whose depth is logarithmic. A
    sample that is not finite spoils only the intervals that it lasts into.

    Args:
        times: (..., count), or one more to end the last sample. They may repeat, and keep their
            digits as in `curves`.
        gyro: (..., count, 3), in rad/s.
        accel: (..., count, 3), in m/s².
        cuts: (..., intervals + 1), within the times and in their unit.
        bias: (..., 6), or (..., intervals, 6). By default zero.
        gyro_noise: The density in rad/s/√Hz, as a number or for each axis.
        accel_noise: The density in m/s²/√Hz, likewise.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`, for `times` and `cuts`. It is needed unless
            they are seconds in steps of under 1, or Unix nanoseconds.
        integration_noise: A density in m/√s on the position, for what holding each sample gets
            wrong. It is the root of GTSAM's integration covariance, for which 1e-4 is usual.
    """
    one_of("time_unit", time_unit, (None, *TIME_UNITS))
    check_increasing(times, strictly=False)
    refuse_blurred(times, "cuts", cuts)
    if time_unit is None:
        _refuse_without_unit(times)
    if cuts is not None:
        check_increasing(cuts, strictly=False, argument="cuts")
        _refuse_cuts_outside(times, cuts)
    noise = gyro_noise, accel_noise, integration_noise
    arguments: Any = times, gyro, accel, cuts, bias, *noise, time_unit
    return _compiled(*arguments)
