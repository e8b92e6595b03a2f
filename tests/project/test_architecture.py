"""The code is laid out as docs/architecture.md says."""

import ast
import collections
import re

from helpers import ROOT

SOURCE = ROOT / "risbf_torch"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py")}


def levels():
    """Each top-level name's row in the page's table of packages."""
    table = PAGE.split("## The packages")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", table, re.MULTILINE)
    return {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}


def imports(tree):
    """The dotted names that a module imports, inside its functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_import_runs_against_the_order_of_the_page():
    order, against = levels(), []
    assert order.keys() == {path.relative_to(SOURCE).parts[0].removesuffix(".py") for path in TREES} - {
        "__init__",
        "__main__",
    }
    for path, tree in TREES.items():
        own = order.get(path.relative_to(SOURCE).parts[0].removesuffix(".py"), len(order))
        for name in imports(tree):
            ours = name.startswith("risbf_torch.") and name != "risbf_torch.__version__"
            if ours and order.get(name.split(".")[1], len(order)) > own:
                against.append(f"{path.relative_to(SOURCE)} imports {name}")
    assert against == []


def test_only_the_fenced_code_uses_numbas_internals():
    users = {
        path.parent.relative_to(SOURCE).as_posix()
        for path, tree in TREES.items()
        if any(name.startswith(("numba.", "llvmlite")) for name in imports(tree))
    }
    assert users == {"kernels/jit"}


def test_no_two_classes_share_a_name():
    names = [node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_the_page_names_files_that_exist():
    for name in re.findall(r"`([\w/]+\.py)`", PAGE):
        assert (ROOT / name).exists() or list(SOURCE.rglob(name)), name
