"""The rules of docs/architecture.md hold in the source."""

import ast
import pathlib
import re

import jaxproj as jp

SOURCE = pathlib.Path(jp.__file__).parent
PAGE = (pathlib.Path(__file__).parent.parent / "docs/architecture.md").read_text()
MODULES = {
    p.relative_to(SOURCE): ast.parse(p.read_text()) for p in SOURCE.rglob("*.py")
}


def section(title):
    return PAGE.partition(f"## {title}\n")[2].partition("\n## ")[0]


def nodes(*kinds):
    """Each node of these kinds, with the path of its module."""
    for path, tree in MODULES.items():
        yield from ((path, n) for n in ast.walk(tree) if isinstance(n, kinds))


def imports():
    """The path of each module, and the parts of the name of one that it imports."""
    for path, node in nodes(ast.ImportFrom):
        if node.level and node.module:
            yield path, (*path.parts[: -node.level], *node.module.split("."))


def test_imports_point_down_the_table_of_folders():
    rows = re.findall(r"^\| (`.*?) \|", section("Folders"), re.MULTILINE)
    depth = {
        name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)
    }
    for path, (folder, *_) in imports():
        if path.name != "__init__.py" or len(path.parts) > 1:
            assert depth[path.parts[0].removesuffix(".py")] <= depth[folder], (
                path,
                folder,
            )


def test_folders_share_exactly_the_private_names_of_the_protocol():
    homes = {}
    for path, node in nodes(ast.ClassDef):
        for member in node.body:
            names = re.match(r"(?:@.*\n)*(?:def )?(\w*)", ast.unparse(member))
            homes.setdefault(names[1], []).append(path.parts[0])
    # A member belongs to the lowest folder that defines it. Others only override it.
    order = ["_core", "_functions", "_solvers"]
    home = {k: min(v, key=[*order, *v].index) for k, v in homes.items()}
    shared = set()
    for path, node in nodes(ast.Attribute):
        folder, name = path.parts[0], node.attr
        own = ast.unparse(node.value) == "self" and folder in homes.get(name, ())
        if re.match("_[a-z]", name) and home.get(name, folder) != folder and not own:
            shared.add(name)
    assert shared == set(re.findall(r"`(_\w+)`", section("The protocol")))


def test_solvers_ask_for_structures_and_never_for_families():
    for path, (folder, *module) in imports():
        if path.parts[0] in ("_solvers", "_pooling") and folder == "_functions":
            assert module[0] in ("base", "structures", "columns", "laminar"), path
