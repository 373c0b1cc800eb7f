"""Imports flow one way, and only one package calls solvers."""

import ast
import graphlib
from pathlib import Path

import dro

ROOT = Path(dro.__file__).parent
LAYERS = [
    "losses",
    "solving",
    "univariate",
    "facts",
    "sets",
    "duality closed_forms",
    "modeling",
    "reductions",
    "compiling",
    "certifying",
    "methods",
    "modeling.problem modeling.radius modeling.held_out modeling.comparison",
    "inventory",
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer.split()}
MODULES = {
    ".".join(("dro", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


GRAPH = {
    module: {
        name if name in MODULES else name.rpartition(".")[0]
        for name in imports(path)
        if name.startswith("dro.")
    }
    for module, path in MODULES.items()
}


def height(module):
    name = module.partition(".")[2]
    return HEIGHT.get(name, HEIGHT.get(name.partition(".")[0]))


def test_there_are_no_cycles():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_no_layer_imports_from_above():
    pairs = [
        (module, used)
        for module in GRAPH
        for used in GRAPH[module]
        if None not in (height(module), height(used))
    ]
    assert pairs
    assert [(module, used) for module, used in pairs if height(used) > height(module)] == []


def test_only_the_solving_layer_calls_solvers():
    solvers = ("clarabel", "scs", "highspy", "pyscipopt", "scipy.optimize.linprog", "scipy.optimize.milp")
    users = {
        module for module, path in MODULES.items() if any(name.startswith(solvers) for name in imports(path))
    }
    assert {module.split(".")[1] for module in users} == {"solving"}
