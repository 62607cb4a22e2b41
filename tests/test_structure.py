"""Rules of the source that the check of import layers cannot see."""

import ast
import graphlib
import re

from helpers import ROOT

PACKAGE = ROOT / "bayes2sre"
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def module_of(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def nodes(kind):
    return [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_no_imports_go_in_a_circle():
    """Imports inside functions and those for type checking count too."""
    modules = {module_of(path): set() for path in TREES}
    for path, node in nodes(ast.ImportFrom):
        for alias in node.names:
            imported = f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in modules else node.module
            modules[module_of(path)] |= {imported} & modules.keys()
    assert len(list(graphlib.TopologicalSorter(modules).static_order())) == len(TREES)


def test_no_module_imports_a_private_name():
    imported = [
        f"{path}: {alias.name}"
        for path, node in nodes(ast.ImportFrom)
        for alias in node.names
        if node.module.startswith("bayes2sre.") and is_private(alias.name)
    ]
    assert imported == []


def test_an_underscore_means_private_to_its_package():
    """A subclass may use what it inherits, through `self` or `super()`; and any package may use `_internals`."""
    owners = {}
    for path, node in nodes(ast.ClassDef):
        members = [
            getattr(each, "name", None) or getattr(getattr(each, "target", None), "id", "") for each in node.body
        ]
        members += [target.id for each in node.body for target in getattr(each, "targets", []) if hasattr(target, "id")]
        members += [
            each.attr
            for each in ast.walk(node)
            if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store) and ast.unparse(each.value) == "self"
        ]
        for name in filter(is_private, members):
            owners.setdefault(name, set()).add(path.parts[1])
    trespasses = [
        f"{path}:{node.lineno}: {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if path.parts[1] not in owners.get(node.attr, [path.parts[1]])
        and node.attr != "_internals"
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert trespasses == []


def test_conditions_are_written_with_if():
    def is_condition(node):
        called = node.func if isinstance(node, ast.Call) else node
        name = getattr(called, "attr", getattr(called, "id", ""))
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return negated or isinstance(node, ast.Compare | ast.BoolOp) or re.match(r"bool$|_?(is|has)_", name)

    def repeats_on_a_condition(sequence, factor):
        if isinstance(sequence, ast.JoinedStr) or isinstance(getattr(sequence, "value", None), str):
            return not isinstance(factor, ast.Constant)
        return isinstance(sequence, ast.List | ast.Tuple) and is_condition(factor)

    products = [
        f"{path}:{node.lineno}: {ast.unparse(node)[:80]}"
        for path, node in nodes(ast.BinOp)
        if isinstance(node.op, ast.Mult)
        and (repeats_on_a_condition(node.left, node.right) or repeats_on_a_condition(node.right, node.left))
    ]
    assert products == []


def test_nothing_imports_the_means_to_change_the_whole_process():
    imported = {alias.name for _, node in nodes(ast.Import) for alias in node.names}
    assert not imported & {"builtins", "gc"}
