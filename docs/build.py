"""Build the manual as a site in `site/`, with a page for each module and each example.

Zensical has no hooks, so the pages are first gathered in `build/pages`, laid out as the repository
is. This module is also the Markdown extension that `zensical.toml` names.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from markdown import Extension
from markdown.preprocessors import Preprocessor

import jaxrot

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build/pages"


class FenceDoctests(Preprocessor):
    """Markdown would read `>>>` as a quotation."""

    def run(self, lines):
        return re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines)).split("\n")


class Doctests(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FenceDoctests(md), "doctests", 40)


makeExtension = Doctests


def gather():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES / "docs", ignore=shutil.ignore_patterns("*.py", "__*"))
    pages = {f"reference/{name}.md": f"::: jaxrot.{name}" for name in jaxrot.__all__}
    for path in (ROOT / "examples").glob("*.py"):
        source = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n```python\n{source}```"
    for path in *ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"):
        text = re.sub(r"(\]\([./]*examples/\w+)\.py\)", r"\1.md)", path.read_text("utf-8"))
        pages[path.relative_to(ROOT)] = text
    for name, text in pages.items():
        (PAGES / name).parent.mkdir(exist_ok=True)
        (PAGES / name).write_text(text, "utf-8")


def check():
    """Every module is in the menu, and every public name has an entry."""
    home = (ROOT / "site/index.html").read_text("utf-8")
    for module in jaxrot.__all__:
        page = (ROOT / "site" / (link := f"reference/{module}.html")).read_text("utf-8")
        missing = [
            x for x in getattr(jaxrot, module).__all__ if f'id="jaxrot.{module}.{x}"' not in page
        ]
        if missing or link not in home:
            sys.exit(f"The reference lacks {missing or 'a link'} of {module}.")


if __name__ == "__main__":
    gather()
    subprocess.run(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True
    )
    check()
