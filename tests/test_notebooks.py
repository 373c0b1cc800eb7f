"""The notebooks assert their own figures, so running one is its test."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
pytest.importorskip("nbclient")

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def run(*arguments):
    command = [sys.executable, FOLDER / "run.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=900)


def write(path, source):
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    return path


@each_notebook
def test_runs_at_reduced_size(path):
    before = path.read_bytes()
    finished = run(path.stem, "--quick")
    assert finished.returncode == 0, finished.stderr
    assert path.read_bytes() == before


@each_notebook
def test_is_saved_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)
    assert not any("execution" in cell.metadata for cell in cells)
    assert not re.search(r"site-packages|ipykernel_\d", path.read_text(encoding="utf-8"))


def test_a_failure_keeps_its_file_and_the_rest_are_saved(tmp_path):
    bad = write(tmp_path / "bad.ipynb", "assert 1 == 2, 'figures differ'")
    source = f"import os, sys, warnings\nassert sys.prefix == {sys.prefix!r}\nwarnings.warn(os.environ['DRO_QUICK'])"
    good = write(tmp_path / "good.ipynb", source)
    before = bad.read_bytes()
    finished = run(bad, good)
    assert finished.returncode == 1 and "figures differ" in finished.stderr
    assert bad.read_bytes() == before
    (output,) = nbformat.read(good, as_version=4).cells[0].outputs
    assert re.match(r"\d+\.py:3: UserWarning: 0", output.text)


def test_an_unknown_name_is_refused():
    finished = run("no_such_paper")
    assert finished.returncode == 2 and "no notebook matches 'no_such_paper'" in finished.stderr
