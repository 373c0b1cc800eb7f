"""A discrete distribution of a random variable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs
from dro._typing import Array
from dro.cvxpy_internals import AdaptiveLeaf
from dro.errors import InputError
from dro.losses import RandomLeaf, evaluate_at, find, shorten
from dro.plotting import plot_atoms
from dro.tolerances import SINGLE_PRECISION

ATOMS_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A distribution with finitely many outcomes, such as a worst case.

    Attributes
    ----------
    atoms : ndarray or DataFrame
        A row for each outcome: (n, N), or (n,) for a scalar, or (n, rows, columns) for a matrix. A DataFrame if the
        set has labels, in which a matrix's entries are the columns.
    probabilities : ndarray, shape (n,)
    variable : RandomVariable or None
        The random variable that this is a distribution of.
    scenarios : ndarray, shape (n,), or None
        In a worst case over `Scenarios`, the name of the scenario that each atom belongs to.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.MeanCovariance(100, 30**2))
    >>> worst = dro.Distribution([90, 190], [0.9, 0.1], demand)
    >>> worst
    Distribution with 2 atoms
     probability  value
             0.9     90
             0.1    190
    >>> worst.expectation(cp.pos(demand - 140))
    5.0
    """

    atoms: Any
    probabilities: Array
    variable: RandomLeaf | None = None
    scenarios: Array | None = None

    def __post_init__(self) -> None:
        atoms, shares = inputs.array(self.atoms, "atoms"), inputs.array(self.probabilities, "probabilities")
        if atoms.ndim not in (1, 2, 3) or shares.shape != atoms.shape[:1]:
            raise InputError(
                f"atoms must have a row for each probability, but the shapes are {atoms.shape} and {shares.shape}."
            )
        if self.scenarios is not None and len(self.scenarios) != len(shares):
            raise InputError(f"scenarios must have an entry for each of the {len(shares)} atoms.")
        inputs.require_nonnegative(shares, "probabilities")
        if abs(shares.sum() - 1) > SINGLE_PRECISION:
            raise InputError(f"probabilities must add up to 1, but add up to {shares.sum():g}.")
        if self.variable is not None and atoms[0].size != self.variable.size:
            raise InputError(
                f"atoms has {atoms[0].size} columns, but the variable has {self.variable.size} entries."
            )
        if self.variable is not None and atoms.ndim == 3 and atoms.shape[1:] != self.variable.shape:
            raise InputError(
                f"Each atom has shape {atoms.shape[1:]}, but the variable has shape {self.variable.shape}."
            )
        if isinstance(self.atoms, pd.DataFrame):
            labels = getattr(self.variable, "_coordinate_labels", None)
            table, labels = inputs.columns_like(self.atoms, "atoms", None, labels)
            object.__setattr__(self, "atoms", pd.DataFrame(table, columns=labels, copy=True))
        else:
            object.__setattr__(self, "atoms", atoms.copy())
        object.__setattr__(self, "probabilities", shares / shares.sum())

    @property
    def _table(self) -> Array:
        return np.asarray(self.atoms, dtype=float).reshape(len(self.probabilities), -1)

    def expectation(self, expr: cp.Expression) -> Any:
        """The mean of any CVXPY expression of the random variable, at the decisions' current values.

        Parameters
        ----------
        expr : cvxpy.Expression
            It need not be convex, and may hold no other random variable. An `Adaptive` decides at each atom.

        Returns
        -------
        float or ndarray
            In the shape of ``expr``.
        """
        if not isinstance(expr, cp.Expression):
            raise InputError(
                f"expr must be a CVXPY expression of the random variable, not a {type(expr).__name__}."
            )
        for leaf in find(expr, RandomLeaf):
            if leaf is not self.variable:
                raise InputError(
                    f"expr holds {shorten(leaf)}, which is not this distribution's random variable."
                )
        for decision in find(expr, AdaptiveLeaf):
            if decision._variable is not None and decision._variable is not self.variable:
                raise InputError(f"expr holds {shorten(decision)}, which depends on another random variable.")
            decision._checked(self._table)
        mean = np.tensordot(self.probabilities, evaluate_at(expr, self.variable, self._table), axes=1)
        return float(mean) if mean.ndim == 0 else mean

    def sample(self, n: int, seed: Any = 0) -> Any:
        """Draw independent outcomes.

        Parameters
        ----------
        n : int
            How many.
        seed : int or numpy.random.Generator
            Or anything else that NumPy's ``default_rng`` takes.

        Returns
        -------
        ndarray or DataFrame
            A row per draw, laid out like `atoms`.
        """
        size = inputs.count(n, "n", at_least=0)
        rows = np.random.default_rng(seed).choice(len(self.probabilities), size, p=self.probabilities)
        if isinstance(self.atoms, pd.DataFrame):
            return self.atoms.iloc[rows].reset_index(drop=True)
        return np.asarray(self.atoms)[rows]

    def plot(self, ax: Any = None) -> Any:
        """Draw the atoms with Matplotlib. Needs the ``plot`` extra.

        One coordinate is drawn as stems or a histogram, two as a scatter, and more as a line for each atom.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name, size = "z" if self.variable is None else self.variable.name(), self._table.shape[1]
        names = [name] if size == 1 else [f"{name}{list(at)}" for at in np.ndindex(np.shape(self.atoms)[1:])]
        names = list(map(str, self.atoms.columns)) if isinstance(self.atoms, pd.DataFrame) else names
        return plot_atoms(self._table, np.asarray(self.probabilities), names, ax)

    def _frame(self) -> pd.DataFrame:
        columns = self.atoms.columns.to_flat_index() if isinstance(self.atoms, pd.DataFrame) else None
        frame = pd.DataFrame(self._table, columns=columns if np.ndim(self.atoms) > 1 else ["value"])
        if self.scenarios is not None:
            frame.insert(0, "scenario", self.scenarios, allow_duplicates=True)
        frame.insert(0, "probability", self.probabilities, allow_duplicates=True)
        return frame.iloc[np.argsort(-np.asarray(self.probabilities), kind="stable")[:ATOMS_SHOWN]]

    def _heading(self) -> str:
        count = len(self.probabilities)
        cut = f", the {ATOMS_SHOWN} likeliest:" * (count > ATOMS_SHOWN)
        return f"Distribution with {count} atom{'s' * (count > 1)}{cut}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._frame().to_string(index=False, max_cols=7, float_format='{:.5g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._frame().to_html(index=False, max_cols=9, float_format='{:.5g}'.format)}"
