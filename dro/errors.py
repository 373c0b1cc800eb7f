"""The errors that the package raises."""


class DROError(Exception):
    """Base class of every error that the package raises.

    Examples
    --------
    >>> try:
    ...     dro.Box(lower=1, upper=0)
    ... except dro.DROError as error:
    ...     print(error)
    Box is empty: lower is 1 and upper is 0.
    """


class InputError(DROError, ValueError):
    """An argument is malformed or out of range.

    Examples
    --------
    >>> dro.Wasserstein([1, 2, 3], radius=1, norm=3)
    Traceback (most recent call last):
        ...
    dro.errors.InputError: norm must be 1, 2 or np.inf, but is 3.
    """


class EmptySetError(InputError):
    """No distribution satisfies the ambiguity set.

    Examples
    --------
    >>> dro.Mean(5) & dro.Box(0, 1)
    Traceback (most recent call last):
        ...
    dro.errors.EmptySetError: The set is empty: the mean 5 is outside the support [0, 1].
    """


class UnsupportedModelError(DROError):
    """The model is outside what the package, or the chosen method, can solve.

    Examples
    --------
    CVXPY's own problem cannot take a worst case.

    >>> stock = cp.Variable()
    >>> shortfall = dro.sup_expectation(cp.pos(dro.RandomVariable(dro.Box(0, 1)) - stock))
    >>> cp.Problem(cp.Minimize(stock + 2 * shortfall)).solve()
    Traceback (most recent call last):
        ...
    dro.errors.UnsupportedModelError: A plain cvxpy.Problem cannot hold ...
    """


class SolverError(DROError):
    """No solver returned an answer that passed the checks, or the one that was named cannot be used.

    Examples
    --------
    >>> dro.evaluate(dro.sup_expectation(dro.RandomVariable(dro.Box(0, 1))), solver="ABACUS")
    Traceback (most recent call last):
        ...
    dro.errors.SolverError: The solver ABACUS is not installed. Leave `solver` out.
    """


class DataWarning(UserWarning):
    """A table seems to hold something that is no observation, such as a total or row numbers. It is used as given.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=dro.DataWarning) as caught:
    ...     _ = dro.Mean.from_samples([[10, 21, 31], [12, 17, 29], [8, 25, 33], [11, 20, 31]])
    >>> print(caught[0].message)
    In data, column 2 is the total of the other columns, so they would count twice. Drop it. ...
    """
