"""Imports point down the list of packages in docs/development.md, and no folder outgrows one job."""

import ast
import graphlib
import re

from tests.support import ROOT

PACKAGE = ROOT / "offgrid_cli"
LAYERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/development.md").read_text("utf-8"), re.MULTILINE)
# Drawing a colleague's folder must not load a solver, or anything that runs a config.
ONLY = {"figures": {"folder", "scoring"}, "folder": {"scoring", "model"}, "solvers": {"model"}}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                top, _, rest = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").partition(".")
                if top == "offgrid_cli":
                    yield rest.partition(".")[0]


def test_imports_point_down():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        if layer in ("api.py", "__init__.py", "__main__.py"):
            continue
        below = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else []
        used = set(imported_packages(path)) & {*LAYERS, "api"}
        assert used <= {layer, *ONLY.get(layer, below)}, path


def imports_that_run(node):
    """Every import statement below this node, in functions too, but for those under `if TYPE_CHECKING`."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    for child in ast.iter_child_nodes(node):
        yield from imports_that_run(child)


def test_no_modules_import_each_other_in_a_circle():
    paths = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        paths[name.removesuffix(".__init__")] = path
    graph = graphlib.TopologicalSorter()
    for name, path in paths.items():
        for node in imports_that_run(ast.parse(path.read_text("utf-8"))):
            for alias in node.names:
                if isinstance(node, ast.Import):
                    graph.add(name, alias.name)
                elif f"{node.module}.{alias.name}" in paths:
                    graph.add(name, f"{node.module}.{alias.name}")
                else:
                    graph.add(name, node.module)
    graph.prepare()  # This raises a CycleError that lists the circle.


def test_the_tests_mirror_the_packages():
    tested = {path.parent.relative_to(ROOT / "tests").as_posix() for path in ROOT.glob("tests/*/**/test_*.py")}
    packages = {path.parent.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("__init__.py")}
    assert set(LAYERS) <= {folder.partition("/")[0] for folder in tested} and tested - {"promises"} <= packages


def test_no_folder_holds_over_fifteen_files():
    sizes = {path.parent: len(list(path.parent.glob("*.py"))) for path in PACKAGE.rglob("__init__.py")}
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_no_test_imports_the_benchmarks():
    """What both need is in tests/shared/, which the benchmarks import."""
    for path in (ROOT / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules = [node.module or ""]
            else:
                continue
            assert "benchmarks" not in {module.partition(".")[0] for module in modules}, path
