"""Text files as people save them: their lines, the cells in a line, and a safe way to write."""

import contextlib
import csv
import fileinput
import math
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf)(?<!,)", re.I | re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's failed cell, such as #DIV/0!, with the next cell behind it, starts no comment.
_HASH = r'#(?!(N/A|NV|[A-Z/0¡¿]{3,12}[!?])"?[\s,;]+"?(-?\d|#)|##+"?[,;\t]\W?\d)'
_COMMENT_AFTER_BLANKS = re.compile(rf'^[\s",;]*{_HASH}|(?<![\w.#]){_HASH}|(?<=\d){_HASH}')
_COMMENT_AFTER_CELLS = re.compile(rf'^[\s",;]*{_HASH}|\s#(?!\S)')  # A cell may say "run #3".
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2000  # The separator shows within these.


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line. Without a separator, any blanks part them."""
    if '"' not in line:
        return [x.strip() for x in line.split(separator)] if separator else line.split()
    line = line if separator else line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"the quotes cannot be read: {error}") from None
    return [x.strip() for x in cells]


def filled(cells: Sequence[str]) -> int:
    """How many there are, without the empty ones at the end."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def _opened(path: FilePath, mode: str, encoding: str) -> IO[Any]:
    """Bytes of another encoding can only be in comments, and are passed through."""
    return fileinput.hook_compressed(path, mode, encoding=encoding, errors="surrogateescape")


class Text:
    """A file's lines. Line numbers count from 1."""

    def __init__(self, path: FilePath, encoding: str) -> None:
        self.path = path
        with _opened(path, "r", encoding) as file:
            try:
                content = file.read()
            except (EOFError, zlib.error, OSError, UnicodeError) as error:
                raise ValueError(f"{path} cannot be unpacked or decoded: {error}") from None
        # Byte-order marks are also left inside files that were joined, and DOS ends with Ctrl-Z.
        content = content.replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in content:
            raise ValueError(
                f"{path} holds NUL bytes, and so is not {encoding} text. If it is UTF-16, pass "
                'encoding="utf-16". If it is compressed, end its name in .gz or .bz2. If it is '
                "binary, as COLMAP's images.bin or a workbook is, export it as text"
            )
        if re.match(r'\s*[{\[]\s*["{\[]', content):
            raise ValueError(f"{path} is JSON, as a NeRF's transforms.json is. Use json.load")
        self.lines = content.split("\n")
        self.separator = self._separator()

    def _separator(self) -> str | None:
        """The one that parts some line into the most numbers."""
        parts = (x[:_SAMPLE_CHARACTERS] for x in self.lines if re.match(r"[^#\d]*\d", x))
        sample = [x.partition(" # ")[0] for x in islice(parts, _SAMPLE_LINES)]

        def most_numbers(separator: str | None) -> int:
            return max((sum(map(is_number, split(x, separator))) for x in sample), default=0)

        return max((";", "\t", ",", None), key=most_numbers)

    def error(self, number: object, cause: object) -> ValueError:
        return ValueError(f"{self.path}, line {number}: {cause}")

    def parts(self, line: str) -> tuple[str, str | None]:
        """The data in a line, and the comment after its #."""
        pattern = _COMMENT_AFTER_CELLS if self.separator in (",", ";") else _COMMENT_AFTER_BLANKS
        found = pattern.search(line) if "#" in line else None
        return (line, None) if found is None else (line[: found.start()], line[found.end() :])

    def has_data(self, line: str) -> bool:
        return bool(self.parts(line)[0].strip(' \t,;"\xa0'))

    def cells(self, line: str) -> list[str]:
        """Without the comment, and with decimal points."""
        cells = self._written_cells(line)
        if "," in line and (self.separator != "," or '"' in line) and self._has_decimal_commas:
            return [x.replace(",", ".") if is_number(x) else x for x in cells]
        return cells

    def _written_cells(self, line: str) -> list[str]:
        data = self.parts(line)[0]
        if self.separator == "\t" and " " in data.strip() and all(map(is_number, data.split())):
            return data.split()  # Tabs and blanks look alike, so they get mixed.
        # A spreadsheet that was not told about the blanks pads the line with separators.
        return split(data if self.separator else data.strip(",; "), self.separator)

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Not beside decimal points, nor if every comma could part thousands."""
        is_sure = self.separator == ";"
        for cell in (x for line in self.lines for x in self._written_cells(line) if is_number(x)):
            if "." in cell:
                return False
            is_sure |= "," in cell and not _THOUSANDS.fullmatch(cell)
        return is_sure

    def words(self, line: str) -> list[str]:
        """The `cells` of a format in which none is empty or holds a blank."""
        cells = self.cells(line)
        return " ".join(cells).split() if self.separator or '"' in line else cells

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.lines, start=1)


def not_a_number(cell: str) -> ValueError:
    cause = f"expected a finite number, got {cell[:40]!r}"
    if re.fullmatch(r"[-+]?\d[\d.]*,[\d.,]+", cell):
        cause += ". A comma beside decimal points, or before three digits, could part thousands"
    return ValueError(cause)


def as_floats(cells: Sequence[str]) -> list[float]:
    with contextlib.suppress(ValueError):
        if all(map(math.isfinite, numbers := list(map(float, cells)))):
            return numbers
    bad = (x for x in cells if not is_number(x) or "," in x or not math.isfinite(float(x)))
    raise not_a_number(next(bad))


def as_id(cell: str) -> int:
    if cell.lstrip("+-").isdecimal() and len(cell) < 22 and -(2**63) <= int(cell) < 2**64:
        return int(cell)
    raise ValueError(f"expected an id, a whole number of at most 64 bits, got {cell[:40]!r}")


def format_row(*parts: object, separator: str = " ") -> str:
    """Floats get the shortest digits that read back as the same number."""
    return separator.join(map(str, parts))


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    """Through a draft, so that a failure leaves the old file whole."""

    def write(target: Path, mode: str) -> None:
        with _opened(target, mode, "utf-8") as file:
            file.writelines(f"{line}\n" for line in lines)

    path = Path(path)
    if path.is_fifo() or path.parent == Path("/dev"):  # A stream cannot be replaced.
        return write(path, "a")
    path = path.resolve()
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        write(draft := Path(folder, path.name), "w")
        with open(draft, "ab") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    return None
