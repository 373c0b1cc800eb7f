"""A problem, read into a deterministic part and a list of worst cases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dro.distribution import Distribution
from dro.duality.space import Space
from dro.errors import UnsupportedModelError
from dro.losses import Loss, evaluate_at, find, freeze, read_loss, shorten, substitute
from dro.model.random_variable import RandomVariable
from dro.model.terms import Term, random_variable_of
from dro.sets.facts.frame import Atoms


@dataclass(frozen=True, eq=False)
class Entry:
    """One worst case: ``stand_in >= sup E expression`` over ``space``.

    Attributes
    ----------
    term : the user's term; None for a robust inequality, whose space is the support alone.
    loss : the term's own loss, with the sign turned for ``inf_expectation`` and parameters frozen.
    threshold : for a CVaR, the extra decision t that makes it ``min_t sup E t + (loss - t)+ / tail``.
    """

    term: Term | None
    variable: RandomVariable
    space: Space
    loss: cp.Expression
    stand_in: cp.Variable
    threshold: cp.Variable | None = None

    @property
    def measure(self) -> str:
        """``expectation``, ``cvar``, ``chance``, ``probability`` (of ``loss >= 0``) or ``robust``."""
        return "robust" if self.term is None else self.term.risk.measure

    @property
    def tail(self) -> float:
        return 1.0 if self.term is None else self.term.risk.tail

    @cached_property
    def expression(self) -> cp.Expression:
        if self.threshold is None:
            return self.loss
        return self.threshold + cp.pos(self.loss - self.threshold) / self.tail

    @cached_property
    def network(self) -> Loss:
        """`expression`, read about the space's centre. Raises `UnsupportedModelError` if it cannot be."""
        if self.measure == "probability" and find(self.loss, cp.Variable):
            raise UnsupportedModelError(
                f"{self} holds a decision, and a probability is not convex in it. Use chance_constraint in a "
                "problem, or dro.evaluate at the decision's current value."
            )
        return read_loss(self.expression, self.variable, self.space.frame.centre)

    @cached_property
    def is_readable(self) -> bool:
        try:
            return self.network is not None
        except UnsupportedModelError:
            return False

    @cached_property
    def table(self) -> cp.Expression | None:
        """For a loss that has no `network`, on a set with finitely many outcomes: its value at each.

        An event is tabulated too, since a sample on its very edge must not depend on rounding.
        """
        outcomes = self.space.outcomes
        if outcomes is None or (self.is_readable and self.measure != "probability"):
            return None
        if not find(self.expression, cp.Variable):
            with np.errstate(all="ignore"):
                values = evaluate_at(self.expression, self.variable, outcomes).ravel()
            if not np.isfinite(values).all():
                raise UnsupportedModelError(
                    f"{self} is not finite at sample {np.argmin(np.isfinite(values))}."
                )
            return cp.Constant(values >= 0 if self.measure == "probability" else values) * 1.0
        if self.measure == "probability":
            return None
        table = cp.hstack([self._at(cp.Constant(row.reshape(self.variable.shape))) for row in outcomes])
        if not table.is_convex():
            raise UnsupportedModelError(
                f"{self} is not convex in the decisions at every sample, by CVXPY's rules."
            )
        return table

    def _at(self, outcome: cp.Constant) -> cp.Expression:
        return substitute(self.expression, lambda node: outcome if node is self.variable else None)

    @property
    def is_exact(self) -> bool:
        """Whether the entry is the user's statement, rather than a safe restriction of it."""
        if self.measure != "chance":
            return True
        space = self.space
        two_moments = space.has_mean and space.covariance is not None and not space.binding
        return (
            two_moments
            and self.is_readable
            and self.network.links.shape[1] <= 1
            and self.network.quadratic is None
        )

    def distribution(self, atoms: Atoms) -> Distribution:
        return self.variable._distribution(self.space.values(atoms), atoms.probabilities)

    def __str__(self) -> str:
        return f"the robust inequality {shorten(self.loss)} <= 0" if self.term is None else self.term.name()


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``objective`` subject to ``constraints``, with each entry's stand-in above its worst case.

    Both are plain, DCP CVXPY, free of parameters. ``sign`` is -1 if the user maximises. The first
    ``leading`` entries are those of the objective. ``variables`` are the decisions, thresholds included.
    """

    sign: int
    objective: cp.Expression
    constraints: Sequence[cp.Constraint]
    entries: Sequence[Entry]
    leading: int
    variables: Sequence[cp.Variable]

    @property
    def has_integers(self) -> bool:
        return any(v.attributes["integer"] or v.attributes["boolean"] for v in self.variables)


def read_model(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    fixed: bool = False,
    known: Mapping[Term, float] | None = None,
) -> Model:
    """Read a problem at its parameters' current values; with ``fixed``, at its variables' too.

    The terms in ``known`` are replaced by their values.
    """
    roots = [objective, *constraints]
    if known:
        roots = substitute(
            roots, lambda node: cp.Constant(known[node]) if isinstance(node, Term) and node in known else None
        )
    if stray := find(roots[0], RandomVariable):
        raise UnsupportedModelError(
            f"The objective holds the random variable {stray[0].name()} outside any term, "
            f"in {shorten(objective.expr)}. Put the random part inside sup_expectation, inf_expectation or sup_cvar."
        )
    for root in roots:
        _require_dcp(root)
    terms = find(roots, Term)
    for signed in (
        False,
        True,
    ):  # a stand-in's sign adds a constraint, so it is given only where DCP needs it
        entries = {term: _entry(term, fixed, signed) for term in terms}
        stand_ins = {
            term: entry.stand_in if term.risk.sign > 0 else -entry.stand_in for term, entry in entries.items()
        }
        plain = _replaced(roots, stand_ins, fixed)
        if all(root.is_dcp() for root in plain if not find(root, RandomVariable)):
            break
    sign = 1 if isinstance(objective, cp.Minimize) else -1
    kept, robust = [], []
    for constraint in plain[1:]:
        if (variable := random_variable_of(constraint, "A constraint")) is None:
            kept.append(constraint)
        else:
            robust += _robust_entries(constraint, variable)
    kept += [entry.stand_in <= 0 for entry in robust]
    everything = [*entries.values(), *robust]
    own = {id(entry.stand_in) for entry in everything}
    variables = [
        v for v in find([plain, [entry.expression for entry in everything]], cp.Variable) if id(v) not in own
    ]
    cost = plain[0].expr if sign > 0 else -plain[0].expr
    return Model(sign, cost, kept, everything, len(find(roots[0], Term)), variables)


def _replaced(roots: list[Any], stand_ins: Mapping[Term, cp.Expression], fixed: bool) -> list[Any]:
    frozen = {id(stand_in) for stand_in in find(list(stand_ins.values()), cp.Variable)}

    def replacement(node: Any) -> Any:
        if isinstance(node, Term):
            return stand_ins[node]
        is_leaf = isinstance(node, cp.Parameter | cp.Variable) and id(node) not in frozen
        return freeze(node, fixed) if is_leaf else None

    return substitute(roots, replacement)


def _entry(term: Term, fixed: bool, signed: bool) -> Entry:
    risk = term.risk
    nonneg = signed and (term.is_nonneg() if risk.sign > 0 else term.is_nonpos())
    threshold = cp.Variable(name="threshold") if risk.measure in ("cvar", "chance") else None
    stand_in = cp.Variable(nonneg=nonneg, name=risk.name)
    loss = risk.loss
    if risk.joint is not None and (balanced := _balanced(risk.joint, risk.variable, 1e3)) is not risk.joint:
        loss = cp.max(balanced) if risk.measure == "chance" else -cp.max(balanced)
    return Entry(term, risk.variable, risk.variable._space, freeze(loss, fixed), stand_in, threshold)


def _balanced(excesses: cp.Expression, variable: RandomVariable, beyond: float) -> cp.Expression:
    """Each entry over its own spread, if the spreads differ by more than a factor of ``beyond``.

    That keeps their signs. Otherwise rounding in a large entry would swamp the violation of a small one.
    """
    rng, frame = np.random.default_rng(0), variable._space.frame
    generic = substitute(
        freeze(excesses),
        lambda n: cp.Constant(rng.uniform(1, 2, n.shape)) if isinstance(n, cp.Variable) else None,
    )
    steps = np.vstack([np.zeros(frame.rank), np.eye(frame.rank), -np.eye(frame.rank)])
    values = evaluate_at(generic, variable, frame.to_user(steps))
    with np.errstate(invalid="ignore"):
        spreads = np.linalg.norm(values - values[0], axis=0)
    known = np.isfinite(spreads) & (spreads > 1e-12 * np.abs(values).max(axis=0))
    if not known.any() or spreads[known].max() <= beyond * spreads[known].min():
        return excesses
    return cp.multiply(1 / np.where(known, spreads, spreads[known].min()), excesses)


def _robust_entries(constraint: cp.Constraint, variable: RandomVariable) -> list[Entry]:
    """An inequality holds on the whole support when its largest entry's worst expectation is at most 0."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        sides = [constraint.expr]
    elif isinstance(constraint, kinds.NonNeg):
        sides = [-constraint.expr]
    elif isinstance(constraint, kinds.Equality | kinds.Zero):
        sides = [constraint.expr, -constraint.expr]
    else:
        raise UnsupportedModelError(
            f"A {type(constraint).__name__} constraint cannot hold a random variable, as {shorten(constraint)} does. "
            "Write it with inequalities."
        )
    support = variable._space.support()
    return [
        Entry(
            None,
            variable,
            support,
            cp.max(_balanced(side, variable, 30)) if side.shape else side,
            cp.Variable(),
        )
        for side in sides
    ]


def _require_dcp(root: Any) -> None:
    """CVXPY's rules hold outside the terms. A robust inequality's own curvature is checked when it is read."""
    terms = find(root, Term)
    if (find(root, RandomVariable) and not terms) or root.is_dcp():
        return
    place = "The objective" if isinstance(root, cp.Minimize | cp.Maximize) else "The constraint"
    advice = (
        "sup_expectation and sup_cvar are convex, so they may be minimised or bounded above; inf_expectation is "
        "concave, so it may be maximised or bounded below."
        if terms
        else "Rewrite it by CVXPY's rules."
    )
    raise UnsupportedModelError(f"{place} {shorten(root)} is not convex (DCP). {advice}")
