"""The package as a user installs and imports it."""

import importlib.metadata
import os
import pathlib
import re
import shutil
import subprocess
import sys

import pytest

import jzot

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


def test_the_version_is_the_installed_one():
    assert jzot.__version__ == importlib.metadata.version("jzot")


def wheel_of(source):
    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", source.parent, source)
    (wheel,) = source.parent.glob("jzot-*.whl")
    return wheel


def git_url_of(source):
    if not shutil.which("git"):
        pytest.skip("needs git")
    for command in ("init", "add .", "-c user.name=test -c user.email= -c commit.gpgsign=false commit -m test"):
        subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel_of, git_url_of])
def test_an_install_runs_the_readme_outside_the_checkout(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jzot", source / "jzot", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, package(source))
    assert (site / "jzot" / "py.typed").exists()

    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    blocks.append("print(jzot.__file__, jzot.solve(jzot.Problem([[3]], [2], [1], epsilon=1, gamma=1)).plan)")
    output = python("-c", "\n".join(blocks), cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert "CONVERGED" in output
    assert output.endswith(f"{site / 'jzot' / '__init__.py'} [[2.]]\n")
