"""Reading lines in any encoding and with any separator."""

import bz2
import contextlib
import gzip
import io
import itertools
import json
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from jaxrot._calling.errors import warn
from jaxrot._calling.limits import FILE_CHARACTERS, LINE_CHARACTERS

FilePath: TypeAlias = str | os.PathLike[str]
_BY_MAGIC: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
# What spreadsheets, and Microsoft's printf after "1.", put in place of a number.
_FAILED_CELL = re.compile(
    r"#(N/A|DIV/0!|(NULL|NUM|REF|VALUE|SPILL|CALC|ERROR)!|NAME\?)(?![^\s,;\"])"
    r"|#(NV|[A-Z¡¿]{3,12}[!?])\"?[,;\t]|#{3,}\"?[,;\t]\W?\d"
    r"|(?<=\d\.)#(INF|IND|[QS]NAN)\d*(?![^\s,;])"
)


class Line(NamedTuple):
    number: int
    fields: list[str]
    comment: str
    text: str


def error_at(path: FilePath, line: int, cause: object) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}")


def split_fields(text: str) -> list[str]:
    """At semicolons, which allow decimal commas, or else at commas, or else at blanks."""
    if ";" in text:
        fields = (text if "." in text else text.replace(",", ".")).split(";")
    elif "," in text and not re.search(r"[\d.]\s+[-+.\d]", text):
        fields = text.split(",")
    elif '"' in text or "\t\t" in text:
        fields = text.split("\t") if " " not in text.strip() else text.split()
    else:
        return text.split()
    fields = [field.strip().strip('"').strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    if len(fields) == 1:  # A spreadsheet that was not told about the blanks makes one cell.
        return fields[0].split()
    return list(itertools.dropwhile(lambda field: not field, fields))


def _texts(path: FilePath) -> Iterator[str]:
    with open(path, "rb") as raw:
        magic = raw.peek(4)
        data = next(
            (opener(raw) for start, opener in _BY_MAGIC.items() if magic.startswith(start)), raw
        )
        # The standard library's detector of UTF-8, UTF-16 and UTF-32, with or without a mark.
        # Other encodings differ from UTF-8 in comments alone, whose bytes are passed through.
        encoding = json.detect_encoding(data.peek(4)[:4])
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(data, encoding, errors) as text:
            yield from iter(partial(text.readline, LINE_CHARACTERS + 1), "")


def _is_prose(comment: str) -> bool:
    """As in "N/A marks a gap", where the rest of a row would be mostly numbers."""
    _, *rest = re.findall(r'[^\s,;"]+', comment)
    return 2 * sum(x[0].isalpha() and not is_number(x) for x in rest) > len(rest)


def read_lines(path: FilePath) -> Iterator[Line]:
    """The lines that are not empty, one at a time."""
    number = size = 0
    try:
        for number, text in enumerate(_texts(path), start=1):
            if len(text) > LINE_CHARACTERS:
                raise error_at(
                    path, number, f"it is over the limit of {LINE_CHARACTERS:,} characters"
                )
            if (size := size + len(text)) > FILE_CHARACTERS:
                raise error_at(
                    path, number, f"the file is over the limit of {FILE_CHARACTERS:,} characters"
                )
            # Marks are left inside files that were joined, and DOS ends a file with Ctrl-Z.
            text = text.rstrip("\n").strip("\ufeff\x1a\0")
            data, _, comment = text.partition("#")
            if comment and _FAILED_CELL.match(text, len(data)) and not _is_prose(comment):
                cell = re.split(r"[\s,;]", comment[:20])[0]
                raise error_at(path, number, f"expected a number, got the error value #{cell}")
            if (fields := split_fields(data)) or comment:
                yield Line(number, fields, comment, text)
    except (EOFError, zlib.error, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise error_at(path, number + 1, f"the compressed data is broken ({error})") from None


def is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?([\d.,]+(e[-+]?\d+)?|nan|inf)", text, re.IGNORECASE) is not None


def is_title(fields: list[str]) -> bool:
    """Mostly words, so that a first row with one bad number is not taken for one."""
    return 2 * sum(map(is_number, fields)) <= len(fields)


def as_floats(fields: Sequence[str]) -> list[float]:
    with contextlib.suppress(ValueError):
        if all(map(math.isfinite, numbers := list(map(float, fields)))):
            return numbers
    bad = next(
        x
        for x in fields
        if not re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", x) or math.isinf(float(x))
    )
    raise ValueError(f"expected a finite number with a decimal point, got {bad[:40]!r}")


def as_id(text: str) -> int:
    with contextlib.suppress(ValueError):
        if -(2**63) <= (number := int(text)) < 2**64:
            return number
    raise ValueError(f"expected an id, a whole number of at most 64 bits, got {text[:40]!r}")


def warn_about(path: FilePath, message: str) -> None:
    warn(f"{path}: {message}")


def warn_about_ids(path: FilePath, ids: Sequence[int]) -> None:
    if ids and not 0 <= min(ids) <= max(ids) < 2**31:
        warn_about(
            path,
            f"the ids span {min(ids)} to {max(ids)}, but g2o reads only non-negative 32-bit ids",
        )
