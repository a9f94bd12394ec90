"""The package as a user installs and imports it."""

import pathlib
import shutil
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parent.parent


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jzot
jax.config.update("jax_num_cpu_devices", before["jax_num_cpu_devices"])  # refused once a backend has started
changed = [name for name in before if before[name] != jax.config.values[name]]
print(changed, {"matplotlib", "ot", "ott"} & set(sys.modules))
"""
    assert python("-c", script) == "[] set()\n"


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_git_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jzot", source / "jzot", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    for command in ("init", "add .", "-c user.name=test -c user.email= -c commit.gpgsign=false commit -m test"):
        subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, f"git+{source.as_uri()}")
    script = "import jzot; print(jzot.__file__, jzot.solve(jzot.Problem([[3]], [2], [1], epsilon=1, gamma=1)).plan)"
    assert python("-c", script, cwd=site) == f"{site / 'jzot' / '__init__.py'} [[2.]]\n"
    assert (site / "jzot" / "py.typed").exists()
