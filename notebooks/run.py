"""Rerun the notebooks: ``python notebooks/run.py [NAME ...] [--quick]``.

A full run replaces each notebook's outputs in place. ``--quick`` sets ``DRO_QUICK=1``, which a notebook reads to
reduce its sizes, and writes nothing. A notebook that fails is left as it was, and the others still run.
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path: Path, quick: bool) -> nbformat.NotebookNode:
    """Run a notebook in a fresh kernel of this interpreter, and return it with nothing of this machine in it."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is this interpreter and never a kernel that the user installed.
    kernels = KernelSpecManager(kernel_dirs=[])
    environment = os.environ | {"DRO_QUICK": "1" if quick else "0", "TQDM_DISABLE": "1"}
    environment.pop("MPLBACKEND", None)  # another backend would leave the plots out
    with tempfile.TemporaryDirectory() as sockets:
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
        if os.name == "posix":  # notebooks that run side by side can race for a free port
            manager.transport, manager.ip = "ipc", str(Path(sockets, "kernel"))
        client = NotebookClient(notebook, km=manager, record_timing=False, coalesce_streams=True)
        client.execute(cwd=path.parent, env=environment, cleanup_kc=True)
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = _without_folders(output.text)
    return notebook


def _without_folders(text: str) -> str:
    """Cut the path that a warning prints down to the file's name."""
    return re.sub(r"(?m)^\S*[/\\](?=[^/\\\s]+\.py:\d+: )", "", text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a path, or part of a name such as 04 (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="run at reduced size and write nothing")
    arguments = parser.parse_args()

    known = sorted(FOLDER.glob("*.ipynb"))
    chosen = [] if arguments.names else known
    for name in arguments.names:
        is_path = name.endswith(".ipynb") and Path(name).is_file()
        found = [Path(name).resolve()] if is_path else [path for path in known if name and name in path.name]
        if not found:
            parser.error(
                f"no notebook matches {name!r}. Choose from: {', '.join(path.stem for path in known)}"
            )
        chosen += found

    failed = False
    for path in dict.fromkeys(chosen):
        print(f"{path.stem} ... ", end="", flush=True)
        try:
            notebook = execute(path, arguments.quick)
        except (CellExecutionError, DeadKernelError) as error:
            failed = True
            print("failed", flush=True)
            print(error, file=sys.stderr)
            continue
        if not arguments.quick:
            nbformat.write(notebook, path)
        print("ok")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
