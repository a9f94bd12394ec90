"""The rules that keep the package readable."""

import ast
import collections
import pathlib

import jzot

PACKAGE = pathlib.Path(jzot.__file__).parent
MODULES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def repeated(names):
    return [name for name, count in collections.Counter(name.strip("_") for name in names).items() if count > 1]


def test_no_two_modules_or_classes_share_a_name():
    assert not repeated(path.parent.name if path.stem == "__init__" else path.stem for path in MODULES)
    assert not repeated(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))


def test_the_solver_never_names_a_form_of_cost():
    forms = {"Sparse", "Pairwise", "DenseCost", "SparseCost", "PairwiseCost"}
    for path, tree in MODULES.items():
        if path.parent.name in ("_solver", "_derivatives") or path.stem in ("_solve", "_updates"):
            assert not forms & {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}, path
