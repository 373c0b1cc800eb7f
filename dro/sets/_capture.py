"""Copy a function or an object together with the values that it refers to now.

Python looks a function's outer names up when it is called, and a set calls its function long after it was built.
Sets that are built in a loop would otherwise all see the loop's last values.
"""

from __future__ import annotations

import abc
import builtins
import dis
import functools
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
# The standard library's classes that hold data. The others, such as files, locks and loggers, are shared.
_CONTAINERS = {
    *(
        "list",
        "tuple",
        "dict",
        "set",
        "frozenset",
        "bytearray",
        "array",
        "deque",
        "defaultdict",
        "OrderedDict",
    ),
    *("Counter", "ChainMap", "SimpleNamespace", "Namespace", "partial", "partialmethod", "cached_property"),
    *("builtin_function_or_method", "method-wrapper"),
}
# The latest copy of each array, by the original's id. Many sets that refer to one large table share a copy of it.
_ARRAYS: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()
_SHARED_BYTES = 2**16
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C


class Captured:
    """``value`` is a copy of an object as it is now. Calls go to it, and it pickles even if it is a lambda.

    The copy follows closures, globals, defaults, attributes, containers and the user's own classes. It shares
    with the original all modules, the functions and classes of installed packages, whatever cannot be copied,
    and ``shared``.
    """

    def __init__(self, original: Any, shared: Any = None) -> None:
        copier = _Copier()
        copier.keep(shared, shared)
        self.value, self._places = copier.copy(original), copier.places

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)

    @property
    def __name__(self) -> str:
        return getattr(self.value, "__name__", type(self.value).__name__)

    def __repr__(self) -> str:
        return repr(self.value)

    def __getstate__(self) -> bytes:
        with suppress(TypeError, pickle.PicklingError):
            return _dumps(self.value, {})
        # A global that does not pickle, such as a connection, is looked up in its module on arrival.
        return _dumps(self.value, {id(value): place for value, place in self._places if not _pickles(value)})

    def __setstate__(self, state: bytes) -> None:
        self._places = found = []

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: tuple[str, str]) -> Any:
                found.append((self.find_class(*place), place))
                return found[-1][0]

        self.value = Unpickler(io.BytesIO(state)).load()


def _dumps(value: Any, places: dict[int, tuple[str, str]]) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> tuple[str, str] | None:
            return places.get(id(item)) or _sentinel(item)

        def reducer_override(self, item: Any) -> Any:
            chooses_class = isinstance(type(item).__new__, FunctionType) and not isinstance(item, type)
            found = super().reducer_override(item)
            return _recipe(item) if found is NotImplemented and chooses_class else found

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _sentinel(value: Any) -> tuple[str, str] | None:
    """The module and name of a package's empty marker object, which is compared by identity."""
    kind = type(value)
    if kind.__new__ is not object.__new__ or object.__getstate__(value) or is_users_class(kind):
        return None
    names = getattr(sys.modules.get(kind.__module__), "__dict__", {})
    return next(((kind.__module__, name) for name, known in names.items() if known is value), None)


def _recipe(value: Any) -> Any:
    """How `pickle` would rebuild an object, corrected where that gives another class.

    SciPy's ``Normal(mu=1, sigma=2)`` would come back as the standard normal.
    """
    recipe = value.__reduce_ex__(4)
    is_default = getattr(recipe[0], "__name__", "") == "__newobj__" and recipe[1] == (type(value),)
    if is_default and type(recipe[0](*recipe[1])) is not type(value):
        return (object.__new__, *recipe[1:])
    return recipe


def _pickles(value: Any) -> bool:
    with suppress(TypeError, pickle.PicklingError):
        return bool(cloudpickle.dumps(value))
    return False


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return (
        in_packages
        or file.startswith("<frozen")
        or not {_PACKAGE, _STANDARD_LIBRARY}.isdisjoint(path.parents)
    )


def _is_standard(cls: type) -> bool:
    """A class that `type` or `dataclasses.make_dataclass` built names a standard module too, but is not in it."""
    in_c = bool(cls.__flags__ & _IMMUTABLE_TYPE)
    return str(cls.__module__).partition(".")[0] in sys.stdlib_module_names and (in_c or _is_importable(cls))


def _is_importable(item: Any) -> bool:
    """Whether a function or a class is what its name says, and was not made by a call."""
    path = item.__qualname__.split(".")
    return (
        functools.reduce(lambda at, name: getattr(at, name, None), path, sys.modules.get(item.__module__))
        is item
    )


def is_users_class(cls: type) -> bool:
    """Whether a class is plain Python of the user's own, so that it can be rebuilt from its attributes."""
    if _is_standard(cls) or type(cls) not in (type, abc.ABCMeta) or cls.__new__ is not object.__new__:
        return False
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    return cls.__module__ == "__main__" or not (file and _is_installed(file))


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (
        step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    )
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


class _Scope(dict[str, Any]):
    """A function's globals when some had no value yet. Each of those is captured when it is first read."""

    live: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        return self.setdefault(
            name, vars(builtins)[name] if name in vars(builtins) else Captured(self.live[name]).value
        )


class _Copier:
    """One deep copy. `copy.deepcopy` would share functions and classes, and give up at one open file."""

    def __init__(self) -> None:
        self.copies: dict[int, tuple[Any, Any]] = {}  # each original is kept, so that its id stays its own
        self.scopes: dict[int, dict[str, Any]] = {}
        self.places: list[tuple[Any, tuple[str, str]]] = []

    def copy(self, value: Any) -> Any:
        if (
            value is None
            or type(value) in (bool, int, float, str)
            or isinstance(value, ModuleType | np.generic)
        ):
            return value
        if id(value) not in self.copies:
            try:
                self.keep(value, self._rebuilt(value))
            except Exception:  # any object may refuse, in its own way
                self.keep(value, value)
        return self.copies[id(value)][1]

    def keep(self, value: Any, copy: Any) -> Any:
        """Record a copy, before its contents are filled in, since they may refer back to it."""
        self.copies[id(value)] = value, copy
        return copy

    def _note_place(self, copy: Any, module: str, name: str) -> None:
        """Record where another process can import a value from, in case it does not pickle."""
        if not isinstance(copy, FunctionType | type | property | staticmethod | classmethod):
            self.places.append((copy, (module, name)))

    def _rebuilt(self, value: Any) -> Any:
        kind = type(value)
        if kind is Captured:
            self.places += value._places
            return value
        if kind is np.ndarray and not value.dtype.hasobject:
            return _array(value)
        if kind in (tuple, set, frozenset):
            return kind(map(self.copy, value))
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if isinstance(value, type):
            return self._class(value) if is_users_class(value) else value
        # A copy that had a finalizer would close what it shares with the original.
        if (
            hasattr(kind, "__del__")
            or _sentinel(value)
            or (_is_standard(kind) and kind.__name__ not in _CONTAINERS)
        ):
            return value
        return self._instance(value)

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        installed = _is_installed(code.co_filename)
        if (
            installed
            and function.__globals__ is vars(sys.modules.get(function.__module__, sys))
            and _is_importable(function)
        ):
            return function
        names = list(_global_names(code))
        scope = function.__globals__ if installed else self._scope(function.__globals__, names)
        # Functions that share a variable go on sharing it. One with no value yet stays the original.
        filled = [
            cell for cell in function.__closure__ or () if cell != CellType() and id(cell) not in self.copies
        ]
        for cell in filled:
            self.keep(cell, CellType())
        cells = tuple(self.copies.get(id(cell), (cell, cell))[1] for cell in function.__closure__ or ())
        copy = self.keep(function, FunctionType(code, scope, function.__name__, None, cells))
        copy.__qualname__, copy.__module__ = function.__qualname__, function.__module__
        for cell in filled:
            self.copy(cell).cell_contents = self.copy(cell.cell_contents)
        for attribute in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(copy, attribute, self.copy(getattr(function, attribute)))
        if not installed and {"eval", "globals"} & set(names):  # any name may be read
            names = [name for name in function.__globals__ if not name.startswith("_")]
        for name in filter(function.__globals__.__contains__, names):
            if name not in scope:
                scope[name] = self.copy(function.__globals__[name])
            if installed or _is_importable(function):
                self._note_place(scope[name], str(scope.get("__name__")), name)
        return copy

    def _scope(self, live: dict[str, Any], names: list[str]) -> dict[str, Any]:
        own: dict[str, Any] = {
            name: live[name] for name in ("__name__", "__package__", "__builtins__") if name in live
        }
        if all(name in live or name in vars(builtins) for name in names):
            return self.scopes.setdefault(id(live), own)
        scope = _Scope(own)
        scope.live = live
        return scope

    def _class(self, cls: type) -> type:
        first = {
            name: vars(cls)[name]
            for name in ("__module__", "__slots__", "__orig_bases__")
            if name in vars(cls)
        }
        bases = tuple(map(self.copy, cls.__bases__))
        if id(cls) in self.copies:  # a base refers to it
            return self.copy(cls)
        copy = self.keep(cls, type(cls)(cls.__name__, bases, first | {"__qualname__": cls.__qualname__}))
        for name, value in vars(cls).items():
            if name not in ("__dict__", "__weakref__", "_abc_impl") and not isinstance(
                value, MemberDescriptorType
            ):
                setattr(copy, name, self.copy(value))
                if _is_importable(cls):
                    self._note_place(self.copy(value), cls.__module__, f"{cls.__qualname__}.{name}")
        return copy

    def _instance(self, value: Any) -> Any:
        """Rebuild an object as `pickle` would; the user's own is taken attribute by attribute, whatever it pickles."""
        is_plain = is_users_class(type(value))
        recipe: Any = (
            (object.__new__, (type(value),), object.__getstate__(value)) if is_plain else _recipe(value)
        )
        if isinstance(recipe, str):
            return value
        padded: list[Any] = [*recipe, None, None, None]
        factory, arguments, state, entries, pairs = padded[:5]
        arguments = self.copy(arguments)
        if id(value) in self.copies:  # its class refers to it
            return self.copy(value)
        copy = self.keep(value, factory(*arguments))
        state = self.copy(state)
        if state is not None and not is_plain and hasattr(copy, "__setstate__"):
            copy.__setstate__(state)
        elif state is not None:
            attributes, slots = state if isinstance(state, tuple) else (state, {})
            for name, attribute in (attributes or {}).items():
                vars(copy)[name] = attribute
            for name, attribute in slots.items():
                object.__setattr__(copy, name, attribute)
        for entry in entries or ():
            copy.append(self.copy(entry))
        for key, entry in pairs or ():
            copy[self.copy(key)] = self.copy(entry)
        return copy


def _array(values: np.ndarray) -> np.ndarray:
    if values.nbytes < _SHARED_BYTES:
        return values.copy()
    last = _ARRAYS.get(id(values))
    if last is None or (last.shape, last.dtype, last.tobytes()) != (
        values.shape,
        values.dtype,
        values.tobytes(),
    ):
        last = _ARRAYS[id(values)] = values.copy()
    return last
