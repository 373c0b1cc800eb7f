"""The choice of method."""

from __future__ import annotations

from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.errors import InputError, UnsupportedModelError
from dro.methods import conic, integer
from dro.methods.closed_form import method as closed_form
from dro.methods.greedy import method as gip
from dro.methods.options import Options
from dro.methods.relaxation import method as relaxation
from dro.methods.relaxation.choice import is_preferred
from dro.methods.univariate import method as moments

METHODS = ("auto", "closed_form", "conic", "relaxation", "gip", "moments")


def solve(model: Model, options: Options) -> Outcome:
    """Run the method asked for; for ``auto``, the fastest that is exact, else the tightest that is practical."""
    method = options.method
    steered = options.start is not None or options.cuts is not None
    if steered and method not in ("auto", "gip"):
        raise InputError(f'`start` and `cuts` belong to method="gip", not "{method}".')
    # A named solver is a request for a program, which a formula would ignore.
    if method == "closed_form" or (method == "auto" and options.settings.solver is None and not steered):
        try:
            return closed_form.solve(model, options)
        except UnsupportedModelError:
            if method == "closed_form":
                raise
    if method == "auto":
        method = "gip" if steered else _automatic(model, options)
    if model.has_integers and (
        method == "conic" or (method == "gip" and options.method == "auto" and not steered)
    ):
        return integer.solve(model, options)
    return {"conic": conic, "relaxation": relaxation, "gip": gip, "moments": moments}[method].solve(
        model, options
    )


def _automatic(model: Model, options: Options) -> str:
    wants_program = options.settings.solver is not None and all(term.set.is_conic for term in model.terms)
    if not wants_program and moments.is_preferred(model):
        return "moments"
    if gip.is_preferred(model):
        return "gip"
    return "relaxation" if is_preferred(model) else "conic"
