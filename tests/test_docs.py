"""Every code block runs, and the manual covers the API."""

import doctest
import inspect
import pathlib
import pkgutil
import re

import jax
import pytest

import jzot

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning:ot")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run_and_links_lead_somewhere(page, float32):
    text, names = page.read_text(), {}
    with jax.numpy_rank_promotion("allow"):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, str(page), "exec"), names)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()


def test_docstrings(float32):
    names = {name: getattr(jzot, name) for name in jzot.__all__} | {"jnp": jax.numpy}
    modules = [pkgutil.resolve_name(module.name) for module in pkgutil.walk_packages(jzot.__path__, "jzot.")]
    failed, tried = map(sum, zip(*(doctest.testmod(module, globs=names) for module in modules), strict=True))
    assert tried and not failed


def test_every_public_name_is_documented_with_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in jzot.__all__ + [f"plot.{name}" for name in jzot.plot.__all__]:
        value = pkgutil.resolve_name(f"jzot:{name}")
        entry = re.search(rf"`{name}(\(.*?\))?`", page)
        assert value.__doc__ and entry
        if entry[1]:
            assert re.findall(r"(?:\(|, )\**(\w+)", entry[1]) == list(inspect.signature(value).parameters)
