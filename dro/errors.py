"""The errors that the package raises."""


class DROError(Exception):
    """Base class of every error that the package raises."""


class InputError(DROError, ValueError):
    """An argument is malformed or out of range."""


class EmptySetError(InputError):
    """No distribution satisfies the ambiguity set."""


class UnsupportedModelError(DROError):
    """The model is outside what the package, or the chosen method, can solve."""


class SolverError(DROError):
    """No solver returned an answer that passed the checks."""
