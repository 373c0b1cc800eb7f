"""A wheel and a git URL each install into an empty environment elsewhere, and run the README's example."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


PINNED = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), (ROOT / "constraints.txt").as_uri())


def run(*command, cwd):
    words = [str(part) for part in command]
    done = subprocess.run(words, cwd=cwd, env=os.environ | PINNED, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.packaging
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme(route, tmp_path):
    source, python = tmp_path / "source", tmp_path / "environment" / "bin" / "python"
    shutil.copytree(ROOT / "dro", source / "dro", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "venv", tmp_path / "environment", cwd=tmp_path)
    if route == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
        (target,) = tmp_path.glob("conic_dro-*.whl")
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@localhost"
        for step in (("init",), ("add", "."), (*author, "commit", "-m", "Snapshot")):
            run("git", *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(python, "-m", "pip", "install", "--no-compile", target, cwd=tmp_path)
    shutil.rmtree(source)

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert "(optimal)" in run(python, "-I", "-c", example, cwd=tmp_path)
    version = "import dro, importlib.metadata as m; print(dro.__version__ == m.version('conic-dro'))"
    assert run(python, "-I", "-c", version, cwd=tmp_path) == "True\n"
    (installed,) = (tmp_path / "environment").glob("lib/*/site-packages/dro")
    assert (installed / "py.typed").exists() and (installed / "datasets" / "bakery.LICENSE").exists()


def test_the_constraints_are_exact_versions_and_keep_cvxpy_base_out():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert [pin for pin in pins if not re.fullmatch(r"[\w.-]+==[\w.]+", pin)] == []
    names = {pin.partition("==")[0].lower() for pin in pins}
    assert {"cvxpy", "skfolio", "setuptools"} <= names and "cvxpy-base" not in names
