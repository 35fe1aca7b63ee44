"""From the stamps in a trajectory file to seconds."""

import numpy as np

from jaxrot._calling.clock import LEAST_NANOSECONDS, MOST_SECONDS, PASS_THE_UNIT, TIME_UNITS
from jaxrot._files.text import FilePath, error_at, warn_about
from jaxrot._files.values import Floats
from jaxrot.io._columns import FRACTIONS, Schema
from jaxrot.io._rows import Rows
from jaxrot.io._schema import both_readings

# Stamps past the year 2106, or over an hour apart, are more likely ticks of a finer unit.
_MOST_LIKELY_SECONDS, _LONGEST_LIKELY_STEP = 2**32, 3600


def _evident_unit(path: FilePath, rows: Rows, schema: Schema, has_tum_header: bool) -> str:
    """Unix nanoseconds, or seconds unless these look like ticks."""
    stamps, first = rows.columns["t"], rows.stamps[0]
    largest, step = abs(stamps).max(), np.median(abs(np.diff(stamps))) if len(stamps) > 1 else 0
    signs = int(largest > _MOST_LIKELY_SECONDS) + int(step > _LONGEST_LIKELY_STEP)
    has_tum_header &= "." in first
    # Ticks are whole numbers, unless they have been through a float.
    if largest <= MOST_SECONDS and (has_tum_header or signs <= (stamps % 1).any()):
        # `write_trajectory` writes any seconds up to the limit, in their shortest digits.
        if signs and not (has_tum_header and first == repr(float(first))):
            warn_about(
                path, f"the times were read as seconds, but look like ticks. {PASS_THE_UNIT}"
            )
        return "s"
    if not schema.is_confirmed:
        raise error_at(path, rows.lines[0], both_readings(len(schema.names), None))
    if abs(stamps).min() < LEAST_NANOSECONDS:
        raise error_at(path, rows.lines[0], f"the time {first[:40]} has no unit. {PASS_THE_UNIT}")
    return "ns"


def times_in(
    path: FilePath, rows: Rows, schema: Schema, unit: str | None, has_tum_header: bool
) -> Floats:
    """The times in seconds. `unit` is the caller's, which overrides the schema's."""
    times, stated = rows.columns["t"], schema.unit
    if unit is None and stated == "s" and abs(times).max() > MOST_SECONDS:
        warn_about(path, "the times are too large for seconds. Pass time_unit to convert them")
    exponent = TIME_UNITS[unit or stated or _evident_unit(path, rows, schema, has_tum_header)]
    if exponent:
        # The unit goes into the text's own exponent, so that each time is rounded only once.
        parts = (x.lower().partition("e") for x in rows.stamps)
        times = np.array([float(f"{x}e{int(own or 0) + exponent}") for x, _, own in parts])
    return times + sum(rows.columns[x] / FRACTIONS[x] for x in FRACTIONS if x in schema.names)
