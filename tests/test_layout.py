"""The rules of the layout that `lint-imports` cannot see."""

import ast
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import safedp_opt as sd

ROOT = Path(__file__).parents[1]
SOURCE = [
    path
    for folder in ("safedp_opt", "formulations")
    for path in (ROOT / folder).rglob("*.py")
    if not {"instances", "formulations"} & set(path.relative_to(ROOT).parts[1:])
]
PRIVATE = {name for name in vars(sd.read("instance:two-roads")) if name.startswith("_")}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kind)]


def trusted_files():
    page = (ROOT / "docs/internals/architecture.md").read_text("utf-8")
    return set(re.findall(r"^\| `(\w[\w/]*\.py)`", page.split("## The trusted core")[1], re.MULTILINE))


def test_only_its_own_package_reads_the_private_parts_of_a_model():
    reads = [
        f"{path.name}:{node.lineno}"
        for path in SOURCE
        if "_model" not in path.parts
        for node in nodes(path, ast.Attribute)
        if node.attr in PRIVATE and ast.unparse(node.value) != "self"
    ]
    assert reads == []


def test_tolerances_are_named_in_one_place():
    bare = [
        f"{path.name}:{node.lineno}"
        for path in SOURCE
        if path.name not in ("_tolerances.py", "_tuning.py")
        for node in nodes(path, ast.Constant)
        if isinstance(node.value, float) and 0 < node.value < 0.005
    ]
    assert bare == []


@pytest.mark.parametrize("name", ["_tolerances.py", "_tuning.py"])
def test_each_tolerance_has_its_reason(name):
    statements = ast.parse((ROOT / "safedp_opt" / name).read_text("utf-8")).body[1:]
    assert [type(node) for node in statements] == [ast.Assign, ast.Expr] * (len(statements) // 2)


def test_the_manual_lists_all_that_the_core_imports():
    """But for the model, the clock, and the linear solvers whose results it verifies."""
    core = {f"_checks/{path.name}" for path in (ROOT / "safedp_opt/_checks").glob("[a-z]*.py")}
    imported = set()
    for name in trusted_files():
        for node in nodes(ROOT / "safedp_opt" / name, ast.ImportFrom):
            if node.module.startswith("safedp_opt."):
                module = node.module.removeprefix("safedp_opt.").replace(".", "/")
                is_package = (ROOT / "safedp_opt" / module).is_dir()
                imported |= {f"{module}/{x.name}.py" for x in node.names} if is_package else {f"{module}.py"}
    outside = {name for name in (core | imported) - trusted_files() if not name.startswith("_model/")}
    assert outside == {
        "_clock.py",
        "_markov/deadline.py",
        "_markov/green.py",
        "_markov/gauss.py",
        "_markov/lookahead.py",
    }


def test_everything_public_has_a_docstring():
    things = [getattr(sd, name) for name in sd.__all__]
    for owner in filter(inspect.isclass, list(things)):
        members = (member for name, member in vars(owner).items() if not name.startswith("_"))
        things += [
            member for member in members if callable(member) or isinstance(member, property | cached_property)
        ]
    generated = [
        thing
        for thing in things
        if (thing.__doc__ or "(").startswith(("(", f"{getattr(thing, '__name__', '')}("))
    ]
    assert generated == []
