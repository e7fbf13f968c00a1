"""Kernels: the hot loops, which Numba compiles when they are first needed.

A kernel is also plain Python, with the same results. For a small job that is over sooner than
Numba is loaded, let alone done compiling.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Loop = TypeVar("Loop", bound=Callable[..., Any])

_MOST_INTERPRETED = 4000  # elements of one array

_kernels: list["_Kernel"] = []
_helpers: list[Callable[..., Any]] = []
_loads_at_import = False
_interprets, _may_interpret = False, True


class _Kernel:
    """Stands for a compiled function, so that importing a solver does not import Numba."""

    def __init__(self, loop: Callable[..., Any], arguments: str | None, allocates: bool) -> None:
        functools.update_wrapper(self, loop)
        self.loop, self.arguments, self._allocates = loop, arguments, allocates
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        global _interprets
        _interprets = _interprets and all(map(_is_small, arguments))
        if _interprets and self._dispatcher is None:
            with np.errstate(all="ignore"):  # as in machine code
                return self.loop(*arguments)
        return (self._dispatcher or self.load())(*arguments)

    def load(self) -> Any:
        if self._dispatcher is None:
            from tollway.numba_backend import dispatcher

            self._dispatcher = dispatcher(self.loop, self.arguments, self._allocates, _helpers)
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return self.load()._numba_type_


def compiled(arguments: str | None = None, *, allocates: bool = True) -> Callable[[Loop], Loop]:
    """Make a function a kernel. Its machine code is kept on disk.

    Given the types of its `arguments`, it is among those that `load_kernels` loads; otherwise its
    first call loads it. One that `allocates` no array does without reference counts, which slow
    small helpers.
    """

    def decorate(loop: Loop) -> Loop:
        kernel = _Kernel(loop, arguments, allocates)
        _kernels.append(kernel)
        if arguments and _loads_at_import:
            kernel.load()
        return cast(Loop, kernel)

    return decorate


def helper(function: Loop) -> Loop:
    """For what only kernels call, which then compiles sooner. It allocates nothing."""
    _helpers.append(function)
    return function


def interpret_kernels() -> bool:
    """Run kernels as Python until `load_kernels`, or a large argument. Granted only once."""
    global _interprets, _may_interpret
    _interprets, _may_interpret = _may_interpret and not _loads_at_import, False
    return _interprets


def _is_small(argument: Any) -> bool:
    """In a named group only tables count, as its other arrays may be scratch memory."""
    if isinstance(argument, tuple):
        return all(_is_small(each) for each in argument if np.ndim(each) == 2)
    return bool(np.size(argument) <= _MOST_INTERPRETED)


def load_kernels() -> None:
    """Load every kernel whose argument types are given: now, or as its module is imported."""
    global _loads_at_import, _interprets
    _loads_at_import, _interprets = True, False
    for kernel in _kernels:
        if kernel.arguments:
            kernel.load()
