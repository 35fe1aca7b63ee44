"""The pages that MkDocs makes from the README, the examples and the package."""

import re
from pathlib import Path

from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = sorted(p.stem for p in (ROOT / "jaxrot").glob("[a-z]*") if p.name != "py.typed")


class FenceDoctests(Preprocessor):
    """Markdown would read `>>>` as a quotation."""

    def run(self, lines):
        return re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines)).split("\n")


class Doctests(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FenceDoctests(md), "doctests", 40)


def on_config(config):
    config.markdown_extensions.append(Doctests())
    (reference,) = (section["Reference"] for section in config.nav if "Reference" in section)
    reference.append({"Modules": [{name: f"reference/{name}.md"} for name in MODULES]})
    config.not_in_nav = config.exclude_docs.from_lines("gitignore", ["source/"])


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages |= {f"reference/{name}.md": f"::: jaxrot.{name}" for name in MODULES}
    for path in (ROOT / "examples").glob("*.py"):
        pages[f"source/{path.stem}.md"] = f"# {path.name}\n```python\n{path.read_text('utf-8')}```"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, **_):
    """In the repository these links lead to the files themselves."""
    return re.sub(r"\]\(((?:\.\./)*)\.\./examples/(\w+)\.py\)", r"](\1source/\2.md)", markdown)


def on_post_build(config):
    """Fail if a public name has no entry."""
    import jaxrot

    for module in MODULES:
        page = (Path(config.site_dir) / "reference" / f"{module}.html").read_text("utf-8")
        for name in getattr(jaxrot, module).__all__:
            if f'id="jaxrot.{module}.{name}"' not in page:
                raise LookupError(f"the reference has no entry for {module}.{name}")
