import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from tests.helpers import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """What an example prints. It runs in this process, to share what is compiled."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")
