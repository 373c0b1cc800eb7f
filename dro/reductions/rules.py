"""The rules, in the order in which they are tried."""

from __future__ import annotations

from dro.reductions import divergence, lipschitz, projection, support_function
from dro.reductions.base import Rule
from dro.reductions.separable import rule as separable

RULES: tuple[Rule, ...] = (
    # One affine function of the outcome.
    projection.rule,
    # Robust inequalities.
    support_function.rule,
    # Quadratic losses.
    # Sums over groups of coordinates.
    separable.rule,
    # Many samples.
    divergence.rule,
    lipschitz.rule,
)
