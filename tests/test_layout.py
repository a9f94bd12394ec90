"""The rules that keep the package readable."""

import ast
import collections
import graphlib
import itertools
import pathlib

import jzot

PACKAGE = pathlib.Path(jzot.__file__).parent
MODULES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
FORMS = {"Sparse", "Pairwise", "DenseCost", "SparseCost", "PairwiseCost", "PairwiseMatrix"}


def parts(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def imports_of(tree):
    """The parts of each name that is imported from the package."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "relative imports would escape these tests"
            for alias in node.names:
                package, *rest = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")
                if package == "jzot":
                    yield tuple(rest)


def forms_in(tree):
    return FORMS & {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(tree)}


def asks_for_a_form(node):
    """By `isinstance`, by `type(cost) is Sparse`, or by a `case`."""
    tests_a_class = isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("isinstance", "issubclass")
    return (tests_a_class or isinstance(node, ast.Compare | ast.MatchClass)) and bool(forms_in(node))


def test_the_solver_never_names_a_form_of_cost():
    for path, tree in MODULES.items():
        if parts(path)[0] in ("_solver", "_derivatives", "_solve", "_updates"):
            assert not forms_in(tree), path


def test_only_the_costs_and_their_readers_ask_what_form_a_cost_has():
    asking = {path for path, tree in MODULES.items() if any(map(asks_for_a_form, ast.walk(tree)))}
    assert {parts(path)[0] for path in asking} == {"_costs", "_arguments"}, asking


def test_imports_run_one_way():
    """Between the entries of any one folder, whether files or folders. An import inside a function counts too."""
    uses = collections.defaultdict(set)
    for path, tree in MODULES.items():
        for imported in imports_of(tree):
            fork = len(
                list(itertools.takewhile(lambda pair: pair[0] == pair[1], zip(parts(path), imported, strict=False)))
            )
            if fork < min(len(parts(path)), len(imported)):
                uses[parts(path)[: fork + 1]].add(imported[: fork + 1])
    order = list(graphlib.TopologicalSorter(uses).static_order())
    assert order.index(("_solver", "driver")) < order.index(("_solver", "methods"))
    assert order.index(("_costs",)) < order.index(("_solver",)) < order.index(("_solve",)) < order.index(("_fit",))


def test_the_tests_folders_mirror_the_package():
    tested = {path.parent.name for path in pathlib.Path(__file__).parent.glob("*/test_*.py")}
    assert tested - {"contract"} == {path.parent.name.strip("_") for path in PACKAGE.glob("*/__init__.py")}
