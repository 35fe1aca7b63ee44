"""Writing lines, so that a failure leaves the old file whole."""

import bz2
import contextlib
import gzip
import io
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any

from jaxrot._files.text import FilePath

_BY_SUFFIX: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}


def format_row(*parts: object, separator: str = " ") -> str:
    """Floats get the shortest digits that read back as the same number."""
    return separator.join(map(str, parts))


def _write(raw: IO[bytes], suffix: str, lines: Iterable[str]) -> None:
    data = _BY_SUFFIX[suffix](raw, "wb") if suffix in _BY_SUFFIX else raw
    text = io.TextIOWrapper(data, "utf-8", "surrogateescape", newline="\n")
    try:
        text.writelines(f"{line}\n" for line in lines)
    finally:
        text.detach()
    if data is not raw:
        data.close()
    raw.flush()


def _stream(path: FilePath, old: os.stat_result) -> IO[bytes] | None:
    """What must be written through and never replaced: a pipe, a device or an open descriptor."""
    name = os.path.abspath(path)
    descriptor = {"/dev/stdout": "1", "/dev/stderr": "2"}.get(name, name)
    descriptor = descriptor.removeprefix("/dev/fd/").removeprefix("/proc/self/fd/")
    if descriptor.isdecimal():
        for own in filter(None, (sys.stdout, sys.stderr)):
            own.flush()
        return open(os.dup(int(descriptor)), "wb")
    return None if stat.S_ISREG(old.st_mode) else open(path, "wb")


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    """Through a draft, which only its owner can read until it has the old file's permissions."""
    suffix, old = Path(path).suffix, os.stat(path) if os.path.exists(path) else None
    if old is not None and (stream := _stream(path, old)):
        with stream:
            return _write(stream, suffix, lines)
    if old is not None and not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only")
    if not (path := Path(path).resolve()).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            _write(file, suffix, lines)
            os.fsync(file.fileno())
        if old is None or _can_stand_in(draft, old):
            os.replace(draft, path)
        else:
            shutil.copyfile(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _can_stand_in(draft: Path, old: os.stat_result) -> bool:
    """Give the draft the old file's owner and mode. A file with other names has to stay."""
    with contextlib.suppress(AttributeError, OSError):  # Windows has no owners of this kind.
        os.chown(draft, old.st_uid, old.st_gid)
    new = draft.stat()
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid) or old.st_nlink > 1:
        return False
    draft.chmod(stat.S_IMODE(old.st_mode))
    return True
