"""Worst cases in closed form, as NumPy formulas that broadcast over arrays of problems."""

from dro.closed_forms._base import Atoms, Order, ShortfallBound, TightBound
from dro.closed_forms._bivariate import BivariateBound
from dro.closed_forms._exponential import ExponentialBound
from dro.closed_forms._pairwise import PairwiseBound
from dro.closed_forms._partial_moment import UpperPartialBound
from dro.closed_forms._power import PowerBound
from dro.closed_forms._projection import ProjectionBound
from dro.closed_forms._scarf import ScarfBound
from dro.closed_forms._semivariance import SemivarianceBound
from dro.closed_forms._two_location import TwoLocationBound

__all__ = [
    "Atoms",
    "BivariateBound",
    "ExponentialBound",
    "Order",
    "PairwiseBound",
    "PowerBound",
    "ProjectionBound",
    "ScarfBound",
    "SemivarianceBound",
    "ShortfallBound",
    "TightBound",
    "TwoLocationBound",
    "UpperPartialBound",
]
