"""Distributionally robust optimization in CVXPY.

Declare what you know of an uncertain quantity as an ambiguity set, write the loss in CVXPY, and get the
best decision against the worst distribution in the set, that distribution, and bounds that prove it.
"""

from dro import datasets, inventory
from dro.distribution import Distribution
from dro.errors import DROError, EmptySetError, InputError, SolverError, UnsupportedModelError
from dro.inventory.network import NestedFulfillment
from dro.model.problem import Problem, evaluate
from dro.model.random_variable import RandomVariable
from dro.model.terms import chance_constraint, inf_expectation, sup_cvar, sup_expectation, sup_probability
from dro.result import Result, Round
from dro.sets.base import AmbiguitySet
from dro.sets.box import Box
from dro.sets.covariance import CovarianceBound, MeanCovariance
from dro.sets.directional_variance import DirectionalVariance
from dro.sets.ellipsoid import Ellipsoid
from dro.sets.expectation_bound import ExpectationBound
from dro.sets.exponential_moment import ExponentialMoment
from dro.sets.generalized_moments import GeneralizedMoments
from dro.sets.interval_moments import IntervalMoments
from dro.sets.mean import Mean
from dro.sets.polyhedron import Polyhedron
from dro.sets.power_moment import PowerMoment
from dro.sets.semivariance import Semivariance
from dro.sets.support import Support

__all__ = [
    "AmbiguitySet",
    "Box",
    "CovarianceBound",
    "DROError",
    "DirectionalVariance",
    "Distribution",
    "Ellipsoid",
    "EmptySetError",
    "ExpectationBound",
    "ExponentialMoment",
    "GeneralizedMoments",
    "InputError",
    "IntervalMoments",
    "Mean",
    "MeanCovariance",
    "NestedFulfillment",
    "Polyhedron",
    "PowerMoment",
    "Problem",
    "RandomVariable",
    "Result",
    "Round",
    "Semivariance",
    "SolverError",
    "Support",
    "UnsupportedModelError",
    "chance_constraint",
    "datasets",
    "evaluate",
    "inf_expectation",
    "inventory",
    "sup_cvar",
    "sup_expectation",
    "sup_probability",
]
