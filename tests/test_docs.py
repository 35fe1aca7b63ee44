"""Every example in the docs and the docstrings runs, with JAX's default precision."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrot
from tests.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jaxrot.__path__, "jaxrot.")
]


def case(page):
    text = page.read_text(encoding="utf-8")
    marks = [pytest.mark.needs("flax.nnx")] * ("from flax" in text)
    marks += [pytest.mark.slow] * ("```python" in text and page.name != "README.md")
    return pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


@pytest.mark.parametrize("page", [case(page) for page in PAGES])
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in page.parent.glob("*.g2o"):
        shutil.copy(file, tmp_path)
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\(([^)#]+)", prose):
        assert (page.parent / link).exists()
    if "import torch" in text:
        pytest.importorskip("torch")  # Too large for CI.
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


@pytest.mark.slow
def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
    tests, runner = {test.name: test for test in found if test.examples}, doctest.DocTestRunner()
    for name in jaxrot.__all__:  # A module's own example has to work as it stands.
        tests[f"jaxrot.{name}"].globs = {}
    assert [name for name, test in tests.items() if runner.run(test).failed] == []


@pytest.mark.slow
def test_the_walk_through_exp_names_every_file_that_runs():
    program = """
import sys, numpy
from jaxrot import so3
files = set()
sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
so3.exp(numpy.ones((4, 3), "float32"))
sys.setprofile(None)
print(*files, sep="\\n")
"""
    # In a new process, so that no cache hides a step.
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    package, files = Path(jaxrot.__file__).parent, map(Path, printed.splitlines())
    run = {x.relative_to(package).as_posix() for x in files if x.is_relative_to(package)}
    walk = (ROOT / "docs/design.md").read_text("utf-8").split("## One call")[1].split("##")[0]
    assert run == {"so3.py", *re.findall(r"`(\S+\.py)` \|", walk)}


def public_functions():
    modules = {name: getattr(jaxrot, name) for name in jaxrot.__all__}
    values = {
        f"{k}.{x}": getattr(module, x) for k, module in modules.items() for x in module.__all__
    }
    return {name: value for name, value in values.items() if not inspect.isclass(value)}


def test_every_option_is_described():
    missing = [
        f"{name}({option})"
        for name, function in public_functions().items()
        for option, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty
        and not re.search(rf"[`*]{option}\b|^ *{option}:", function.__doc__, re.MULTILINE)
    ]
    assert missing == []
