"""No module uses a private name of another, by import, attribute, string or inheritance."""

import ast
from collections import namedtuple

import pytest
from packaged import FOLDERS, ROOT

PUBLIC = set(dir(namedtuple("Any", ())))  # These begin with an underscore, but are documented.


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in {"_", *PUBLIC}


def defined(tree):
    """The names that are given a value or a body."""
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                yield name


def borrowed(tree):
    """The names that a module imports, or looks up without defining them."""
    own = set(defined(tree))
    for node in ast.walk(tree):
        match node:
            case ast.ImportFrom(module=str(name)) | ast.alias(name=name):
                yield from name.split(".")
            case (
                ast.Attribute(attr=name)
                | ast.Call(
                    func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                    args=[_, ast.Constant(value=name), *_],
                )
            ) if name not in own:
                yield name


def faults(sources):
    """Each module with a private name that it borrows, or that a base class elsewhere has too."""
    trees = {module: ast.parse(source) for module, source in sources.items()}
    classes = [
        (module, node)
        for module, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    ]

    def inherited(child, module):
        names = {ast.unparse(base).partition("[")[0].rpartition(".")[2] for base in child.bases}
        for home, base in classes:
            if base.name in names and base is not child:
                yield from defined(base) if home != module else ()
                yield from inherited(base, module)

    found = {(module, name) for module, tree in trees.items() for name in borrowed(tree)}
    for module, child in classes:
        found |= {(module, name) for name in set(defined(child)) & set(inherited(child, module))}
    return sorted((module, name) for module, name in found if is_private(name))


def test_no_module_uses_anothers_private_names():
    """The backend is left out: other packages' private names are its business."""
    paths = [path for folder in (*FOLDERS, "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    sources = {path.relative_to(ROOT).as_posix(): path.read_bytes() for path in paths}
    assert [each for each in faults(sources) if not each[0].startswith("pdeopt/backend/")] == []


@pytest.mark.parametrize(
    "source",
    [
        "from a import _x",
        "from a._x import y",
        "y = A()._x",
        "A()._x = 1",
        "y = getattr(A(), '_x')",
        "class B(A):\n def f(self): return self._x",
        "class B(a.A):\n def _x(self): pass",
    ],
)
def test_each_way_of_using_one_is_found(source):
    assert faults({"a": "class A:\n def _x(self): pass", "b": source}) == [("b", "_x")]
