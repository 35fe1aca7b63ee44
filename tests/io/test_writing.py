import os
import stat
import subprocess
import sys
import threading

import pytest

from jaxrot.io._text import write_lines

pytestmark = pytest.mark.skipif(os.name != "posix", reason="pipes and modes as POSIX has them")


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_lines(pipe, ["a", "b"])
    reader.join(10)
    assert received == ["a\nb\n"]
    assert pipe.is_fifo()


def test_standard_output_is_not_replaced(tmp_path):
    program = "from jaxrot.io._text import write_lines; write_lines('/dev/stdout', '2')"
    (tmp_path / "log").write_text("1\n")
    with open(tmp_path / "log", "a") as log:
        subprocess.run([sys.executable, "-c", program], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "1\n2\n"


def test_a_read_only_file_is_refused(tmp_path):
    (path := tmp_path / "file").write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write_lines(path, ["new"])
    assert path.read_text() == "old"


def test_the_draft_is_private_and_the_file_keeps_its_mode_and_links(tmp_path):
    def modes():
        yield from (oct(stat.S_IMODE(x.stat().st_mode)) for x in tmp_path.glob(".*"))

    (path := tmp_path / "file").write_text("old")
    path.chmod(0o640)
    write_lines(path, modes())
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("0o700\n", 0o640)
    (tmp_path / "link").symlink_to(path)
    write_lines(tmp_path / "link", ["new"])
    assert path.read_text() == "new\n"
    assert not list(tmp_path.glob(".*"))
