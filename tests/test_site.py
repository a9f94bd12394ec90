"""The manual as a site."""

import pathlib
import re
import shutil
import subprocess
import sys

import pytest

import jzot

ROOT = pathlib.Path(__file__).parent.parent
pytestmark = pytest.mark.slow
OFFLINE = """
import sys
def refuse(event, _):
    if event in ("socket.connect", "socket.getaddrinfo"):
        sys.exit("The build used the network.")
sys.addaudithook(refuse)
from sphinx.cmd.build import main
sys.exit(main(sys.argv[1:]))
"""


def build(root, site):
    """With the README's options."""
    options = re.search(r"sphinx-build (.*) docs ", (ROOT / "README.md").read_text())[1].split()
    return subprocess.run(
        [sys.executable, "-c", OFFLINE, *options, root / "docs", site], capture_output=True, text=True
    )


def test_it_is_whole_and_needs_no_network(tmp_path):
    result = build(ROOT, tmp_path)
    assert result.returncode == 0, result.stderr
    pages = {page.name: page.read_text() for page in tmp_path.glob("*.html")}
    for name, text in pages.items():
        assert not re.search(r"<(script|link|img)[^>]*\"(https?:)?//", text), name
        for file, anchor in re.findall(r'(?:href|src)="([^"#?:]*)(?:\?[^"#]*)?(?:#([^"]*))?"', text):
            assert (tmp_path / file).exists() and (not anchor or f'id="{anchor}"' in pages[file or name]), (name, file)
    for name in [*set(jzot.__all__) - {"plot"}, *(f"plot.{name}" for name in jzot.plot.__all__)]:
        assert f'id="jzot.{name}"' in pages["api.html"]
    assert "<mfrac>" in pages["problem.html"] and "gromov_wasserstein" in (tmp_path / "searchindex.js").read_text()


def test_a_broken_link_fails_the_build(tmp_path):
    (docs := tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "conf.py", docs)
    shutil.copytree(ROOT / "docs" / "_static", docs / "_static")
    (docs / "index.md").write_text("# Title\n\n[A page](lost.md), and [a heading](index.md#missing).\n")
    result = build(tmp_path, tmp_path / "site")
    assert result.returncode and "lost.md" in result.stderr and "missing" in result.stderr
