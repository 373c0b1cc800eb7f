"""The primal-dual solver for moment problems in one dimension."""

from dro.moments.problem import MomentProblem
from dro.moments.solution import MomentSolution
from dro.moments.solver import maximize_expectation

__all__ = ["MomentProblem", "MomentSolution", "maximize_expectation"]
