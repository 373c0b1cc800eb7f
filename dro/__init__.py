"""Distributionally robust optimization in CVXPY.

Declare what you know of an uncertain quantity as an ambiguity set, write the loss in CVXPY, and get the
best decision against the worst distribution in the set, that distribution, and bounds that prove it.

Examples
--------
>>> demand = dro.RandomVariable(dro.MeanCovariance(100, 30**2) & dro.Box(lower=0))
>>> stock = cp.Variable(nonneg=True)
>>> problem = dro.Problem(cp.Minimize(stock + 5 * dro.sup_expectation(cp.pos(demand - stock))))
>>> round(problem.solve(), 1), round(float(stock.value), 1), problem.status
(160.0, 122.5, 'optimal')
"""

from dro import closed_forms, datasets, inventory
from dro.distribution import Distribution
from dro.errors import DataWarning, DROError, EmptySetError, InputError, SolverError, UnsupportedModelError
from dro.inventory.network import NestedFulfillment
from dro.modeling.adaptive import Adaptive
from dro.modeling.problem import Problem, evaluate
from dro.modeling.radius import RadiusChoice, select_radius
from dro.modeling.random_variable import RandomVariable
from dro.modeling.terms import (
    chance_constraint,
    inf_expectation,
    sup_cvar,
    sup_expectation,
    sup_probability,
    sup_value_at_risk,
)
from dro.result import Result, Round
from dro.sets.base import AmbiguitySet
from dro.sets.box import Box
from dro.sets.budget import Budget
from dro.sets.chi_square import ChiSquare
from dro.sets.covariance import CovarianceBound, MeanCovariance
from dro.sets.delage_ye import DelageYe
from dro.sets.directional_variance import DirectionalVariance
from dro.sets.ellipsoid import Ellipsoid
from dro.sets.entropic_dominance import EntropicDominance
from dro.sets.expectation_bound import ExpectationBound
from dro.sets.exponential_moment import ExponentialMoment
from dro.sets.finite_support import FiniteSupport
from dro.sets.fourth_moment import FourthMoment
from dro.sets.gaussian import Gaussian
from dro.sets.gelbrich import Gelbrich
from dro.sets.generalized_moments import GeneralizedMoments
from dro.sets.huber import Huber
from dro.sets.infinite_family import InfiniteFamily
from dro.sets.interval_moments import IntervalMoments
from dro.sets.kullback_leibler import KullbackLeibler
from dro.sets.marginals import Marginals
from dro.sets.mean import Mean
from dro.sets.mean_absolute_deviation import MeanAbsoluteDeviation
from dro.sets.partitioned_statistics import PartitionedStatistics
from dro.sets.polyhedron import Polyhedron
from dro.sets.power_moment import PowerMoment
from dro.sets.scenarios import Scenarios
from dro.sets.semivariance import Semivariance
from dro.sets.stagewise import Stagewise
from dro.sets.stochastic_dominance import StochasticDominance
from dro.sets.sub_gaussian import SubGaussian
from dro.sets.support import Support
from dro.sets.symmetric import Symmetric
from dro.sets.total_variation import TotalVariation
from dro.sets.unimodal import Unimodal
from dro.sets.wasserstein import Wasserstein

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "AmbiguitySet",
    "Box",
    "Budget",
    "ChiSquare",
    "CovarianceBound",
    "DROError",
    "DataWarning",
    "DelageYe",
    "DirectionalVariance",
    "Distribution",
    "Ellipsoid",
    "EmptySetError",
    "EntropicDominance",
    "ExpectationBound",
    "ExponentialMoment",
    "FiniteSupport",
    "FourthMoment",
    "Gaussian",
    "Gelbrich",
    "GeneralizedMoments",
    "Huber",
    "InfiniteFamily",
    "InputError",
    "IntervalMoments",
    "KullbackLeibler",
    "Marginals",
    "Mean",
    "MeanAbsoluteDeviation",
    "MeanCovariance",
    "NestedFulfillment",
    "PartitionedStatistics",
    "Polyhedron",
    "PowerMoment",
    "Problem",
    "RadiusChoice",
    "RandomVariable",
    "Result",
    "Round",
    "Scenarios",
    "Semivariance",
    "SolverError",
    "Stagewise",
    "StochasticDominance",
    "SubGaussian",
    "Support",
    "Symmetric",
    "TotalVariation",
    "Unimodal",
    "UnsupportedModelError",
    "Wasserstein",
    "chance_constraint",
    "closed_forms",
    "datasets",
    "evaluate",
    "inf_expectation",
    "inventory",
    "select_radius",
    "sup_cvar",
    "sup_expectation",
    "sup_probability",
    "sup_value_at_risk",
]
