"""Padding a concrete stream to one of a few lengths, so that a new length seldom compiles."""

from typing import Any

from jaxrot._calling.padding import Arrays, Padded, extended, padded_size, shortened

_SAMPLE_ENTRIES = 16  # For `padded_size`: one sample takes as long as so many numbers in a fit.
# There is room for an interval to every so many samples. So as a stream grows, its samples and its
# intervals outgrow their padding at the same moment, and that costs one compilation.
_SAMPLES_TO_AN_INTERVAL = 64
# Long rows that are a power of two apart crowd the same lines of the cache. Nine more blocks of
# samples part them, which takes a fifth off the time.
_STAGGER, _MOST_UNSTAGGERED = 144, 4096


def padded_stream(arrays: Arrays, _: object) -> Padded | None:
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
