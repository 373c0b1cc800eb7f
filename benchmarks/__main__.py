"""Run benchmark suites. With no suite named, list them."""

from __future__ import annotations

import argparse
import importlib
import pkgutil
from collections.abc import Sequence
from pathlib import Path

from benchmarks import methods, report, suites
from benchmarks.case import Config
from benchmarks.runner import run_suite

NAMES = sorted(module.name for module in pkgutil.iter_modules(suites.__path__))


def _size(text: str) -> str:
    if not all(part.isdigit() and int(part) for part in text.split("x")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 25 or 30x20x30")
    return text


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 1 if a row was wrong or crashed, and 130 if the run was interrupted."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="a suite's name, or all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and no other packages")
    parser.add_argument("--methods", action="store_true", help="time auto against every method that applies")
    parser.add_argument("--sizes", nargs="+", default=(), type=_size, help="such as 25 or 30x20x30")
    parser.add_argument("--seeds", nargs="+", default=(), type=int)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each case (default: 300)")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"), help="folder for the files")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.suites) - {*NAMES, "all"}:
        parser.error(f"no suite {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    modules = {name: importlib.import_module(f"benchmarks.suites.{name}") for name in NAMES}
    if not arguments.suites:
        print("\n".join(f"{name:14}{module.__doc__.splitlines()[0]}" for name, module in modules.items()))

    config, failed = Config(arguments.quick, arguments.sizes, arguments.seeds), False
    for name in NAMES if "all" in arguments.suites else arguments.suites:
        if not (cases := modules[name].cases(config)):
            print(f"Suite {name} has no cases for these options.")
            continue
        targets = modules[name].targets
        if arguments.methods:
            name, cases, targets = f"{name}-methods", methods.cases(cases), methods.targets
        arguments.output.mkdir(parents=True, exist_ok=True)
        stem = arguments.output / name
        rows, complete = run_suite(name, cases, arguments.time_limit, stem.with_suffix(".csv"))
        measured = complete and (rows["status"] == "ok").any()
        table = report.text(name, rows, targets(rows) if measured else [])
        stem.with_suffix(".txt").write_text(table)
        report.plot(name, rows, stem.with_suffix(".png"))
        print(table)
        if not complete:
            return 130
        failed |= rows["status"].isin(["wrong", "crash"]).any()
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
