"""The rules that keep the package readable."""

import ast
import collections
import pathlib

import jzot

PACKAGE = pathlib.Path(jzot.__file__).parent
MODULES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
FORMS = {"Sparse", "Pairwise", "DenseCost", "SparseCost", "PairwiseCost", "PairwiseMatrix"}


def forms_in(tree):
    return FORMS & {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(tree)}


def asks_for_a_form(node):
    """By `isinstance`, by `type(cost) is Sparse`, or by a `case`."""
    tests_a_class = isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("isinstance", "issubclass")
    return (tests_a_class or isinstance(node, ast.Compare | ast.MatchClass)) and bool(forms_in(node))


def repeated(names):
    return [name for name, count in collections.Counter(name.strip("_") for name in names).items() if count > 1]


def test_no_two_modules_or_classes_share_a_name():
    assert not repeated(path.parent.name if path.stem == "__init__" else path.stem for path in MODULES)
    assert not repeated(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))


def test_the_solver_never_names_a_form_of_cost():
    for path, tree in MODULES.items():
        if path.parent.name in ("_solver", "_derivatives") or path.stem in ("_solve", "_updates"):
            assert not forms_in(tree), path


def test_only_the_costs_ask_what_form_a_cost_has():
    asking = {path for path, tree in MODULES.items() if any(map(asks_for_a_form, ast.walk(tree)))}
    assert {path.parent.name for path in asking} == {"_costs"}, asking
