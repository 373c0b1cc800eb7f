"""The choice of method."""

from __future__ import annotations

from dro.errors import InputError, UnsupportedModelError
from dro.model.methods import closed_form, conic, gip, integer, moments, relaxation
from dro.model.model import Model
from dro.model.outcome import Options, Outcome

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
    wants_program = options.settings.solver is not None and all(
        entry.space.is_conic for entry in model.entries
    )
    if not wants_program and moments.is_preferred(model):
        return "moments"
    if gip.is_preferred(model):
        return "gip"
    return "relaxation" if relaxation.is_preferred(model) else "conic"
