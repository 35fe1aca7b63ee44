"""The package keeps to the table of layers in the manual."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

import jaxrot
from tests.helpers import ROOT

PACKAGE = ROOT / "jaxrot"
MODULES = {path.stem for path in PACKAGE.iterdir() if not re.match(r"__|py\.typed", path.name)}


def documented_depths():
    section = (ROOT / "docs/design.md").read_text("utf-8").split("## Layers")[1]
    rows = [line for line in section.split("\n## ")[0].splitlines() if line.startswith("|")]
    columns = [row.split("|")[2] for row in rows]
    return {name: k for k, column in enumerate(columns) for name in re.findall(r"`(\w+)", column)}


def dotted(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {dotted(file): ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}


def names_in(tree):
    """The dotted names that code imports, and those that it reaches through them as attributes."""
    names, bound = set(), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            bound |= {x.asname or x.name: f"{node.module}.{x.name}" for x in node.names}
        elif isinstance(node, ast.Import):
            names |= {x.name for x in node.names}
            bound |= {x.asname or x.name: x.name for x in node.names}
    for node in (x for x in ast.walk(tree) if isinstance(x, ast.Attribute)):
        head, _, rest = ast.unparse(node).partition(".")
        if head in bound and re.fullmatch(r"[\w.]+", rest):
            names.add(f"{bound[head]}.{rest}")
    return names | set(bound.values())


def file_of(name):
    return name if name in FILES else file_of(name.rpartition(".")[0])


NAMES = {file: names_in(tree) for file, tree in FILES.items() if file != "jaxrot"}
IMPORTS = {
    file: {file_of(name) for name in names if name.startswith("jaxrot.")} - {file, "jaxrot"}
    for file, names in NAMES.items()
}


def module_of(name):
    return name.split(".")[1]


def reached_from(module, not_through=()):
    """All the files that a module's files import, directly or through any others."""
    found, waiting = set(), [file for file in IMPORTS if module_of(file) == module]
    while waiting:
        new = IMPORTS[waiting.pop()] - found - set(not_through)
        found |= new
        waiting += new
    return found


def test_imports_are_seen_through_other_files_and_attributes():
    assert "jaxrot._compiler.fusion.loops" not in IMPORTS["jaxrot.so3"]
    assert "jaxrot._compiler.fusion.loops" in reached_from("so3")
    code = "import jax as j\nfrom jaxrot import so3\nso3._MATRIX, j._src.core"
    assert {"jaxrot.so3._MATRIX", "jax._src.core"} <= names_in(ast.parse(code))


def test_imports_point_upwards_without_cycles():
    depths = documented_depths()
    assert set(depths) == MODULES
    reached = {module: set(map(module_of, reached_from(module))) - {module} for module in MODULES}
    assert [(a, b) for a in reached for b in reached[a] if depths[b] > depths[a]] == []
    TopologicalSorter(reached).prepare()  # Raises on a cycle.


def cycles(imports):
    """Each set of files that all reach each other."""
    files = sorted(imports)
    links = np.array([[b in imports[a] for b in files] for a in files])
    _, labels = connected_components(links, connection="strong")
    sets = [{file for file, x in zip(files, labels, strict=True) if x == k} for k in set(labels)]
    return [x for x in sets if len(x) > 1]


def test_no_files_import_each_other():
    assert cycles({"a": {"b"}, "b": {"c"}, "c": {"a", "d"}, "d": set()}) == [{"a", "b", "c"}]
    assert cycles(IMPORTS) == []


def test_nothing_reaches_into_what_another_package_keeps_private():
    trespasses = [
        (module_of(file), name)
        for file, names in NAMES.items()
        for name in names
        if name.split(".")[:2] != ["jaxrot", module_of(file)]
        and re.search(r"\._[a-z]", name.removeprefix("jaxrot."))
    ]
    entry = "jaxrot.factorgraph._entry."
    allowed = "posegraph", "imu", "io"
    assert [x for x in trespasses if not (x[0] in allowed and x[1].startswith(entry))] == []


def test_a_search_finds_the_definition_of_every_public_name():
    for module in (getattr(jaxrot, name) for name in jaxrot.__all__):
        for name in module.__all__:
            value = inspect.unwrap(getattr(module, name))
            assert value.__doc__
            assert re.search(rf"^(def|class) {name}\b", inspect.getsource(value), re.MULTILINE)
            assert inspect.isclass(value) or value.__module__.startswith(module.__name__)


def test_the_formulas_carry_no_hints():
    """`settled` uses one, but for the sake of right derivatives and not of speed."""
    reached = reached_from("_formulas", not_through=["jaxrot._compiler.derivatives.ties"])
    assert "jaxrot._compiler.fusion.layout" not in reached


def test_the_linear_solvers_know_neither_groups_nor_losses():
    reached, depths = reached_from("_sparse"), documented_depths()
    assert [x for x in reached if depths[module_of(x)] == depths["so3"]] == []
    assert "jaxrot._least_squares.losses" not in reached
