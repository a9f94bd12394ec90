"""Every code block runs, and the manual covers the API."""

import ast
import dataclasses
import doctest
import inspect
import pathlib
import pkgutil
import re
import textwrap
from typing import NamedTuple

import jax
import pytest

import jzot

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = "README", "api", "benchmarks", "gallery", "index", "problem", "testing"
PUBLIC = [*jzot.__all__, *(f"plot.{name}" for name in jzot.plot.__all__), "Problem.replace", "Problem.labelled"]


@pytest.mark.filterwarnings("ignore::UserWarning:ot")
@pytest.mark.parametrize(
    "page",
    [page if page.stem in QUICK_PAGES else pytest.param(page, marks=pytest.mark.slow) for page in PAGES],
    ids=lambda page: page.name,
)
def test_python_blocks_run_and_links_lead_somewhere(page, float32):
    text, names = page.read_text(), {}
    with jax.numpy_rank_promotion("allow"):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, str(page), "exec"), names)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()


@pytest.mark.slow
def test_docstrings(float32):
    names = {name: getattr(jzot, name) for name in jzot.__all__} | {"jnp": jax.numpy}
    modules = [pkgutil.resolve_name(module.name) for module in pkgutil.walk_packages(jzot.__path__, "jzot.")]
    failed, tried = map(sum, zip(*(doctest.testmod(module, globs=names) for module in modules), strict=True))
    assert tried and not failed


def written_docstring(value):
    """The one in the source. Dataclasses and named tuples make up a `__doc__` if they have none."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(value)))
    return ast.get_docstring(tree if inspect.ismodule(value) else tree.body[0])


def test_an_automatic_docstring_does_not_count():
    @dataclasses.dataclass
    class Record:
        value: int

    class Row(NamedTuple):
        value: int

    assert all(bare.__doc__ and not written_docstring(bare) for bare in (Record, Row))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_that_covers_its_arguments_or_fields(name):
    docstring = written_docstring(value := pkgutil.resolve_name(f"jzot:{name}"))
    assert docstring
    if listed := re.findall(r"^    \**(\w+): ", docstring, re.MULTILINE):
        known = inspect.signature(value).parameters if "Args:" in docstring else inspect.get_annotations(value)
        assert set(listed) == {each for each in known if each != "self" and not each.startswith("_")}


def test_the_readme_lists_every_page_and_the_gallery_every_example():
    readme, gallery = PAGES[0].read_text(), (ROOT / "docs" / "gallery.md").read_text()
    for page in PAGES[1:]:
        assert f"(docs/{page.name})" in readme or page.name == "index.md"
    for example in (ROOT / "examples").glob("*.py"):
        assert f"(../examples/{example.name})" in gallery and f"(pictures/{example.stem}.png)" in gallery
