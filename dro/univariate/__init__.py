"""The primal-dual solver for moment problems in one dimension."""

from dro.univariate.problem import MomentProblem
from dro.univariate.solution import MomentSolution
from dro.univariate.solver import MomentSolver

__all__ = ["MomentProblem", "MomentSolution", "MomentSolver"]
