"""Every example in the docs and the docstrings runs, with JAX's default precision."""

import doctest
import importlib
import pkgutil
import re

import pytest

import jaxrot
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jaxrot.__path__, "jaxrot.")
]


def case(page):
    marks = [pytest.mark.needs("flax.nnx")] * ("from flax" in page.read_text(encoding="utf-8"))
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.slow(unless="README|files|migrating")
@pytest.mark.parametrize("page", [case(page) for page in PAGES])
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\(([^)#]+)", prose):
        assert (page.parent / link).exists()
    if "import torch" in text:
        pytest.importorskip("torch")  # Too large for CI.
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


@pytest.mark.slow
def test_docstrings():
    results = [doctest.testmod(module) for module in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


def test_every_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [name for module in jaxrot.__all__ for name in getattr(jaxrot, module).__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", text)] == []
