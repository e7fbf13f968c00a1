"""Numba, set up the same way for every hot loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(arguments: str | None = None, *, allocates: bool = True) -> Callable[[Loop], Loop]:
    """Compile a function and cache it on disk.

    Given its argument types, it is compiled on import, so that no caller waits for it later.
    Numba's cache watches one file only: a compiled function calls none from another file.
    One that `allocates` no array can do without reference counts, which slow small helpers.
    """
    signature = [] if arguments is None else [f"({arguments},)"]
    options = {"nogil": True, "_nrt": allocates, "no_cfunc_wrapper": True}

    def decorate(loop: Loop) -> Loop:
        try:
            return cast(Loop, njit(*signature, cache=True, **options)(loop))
        except RuntimeError:  # no folder to keep the cache in
            return cast(Loop, njit(*signature, **options)(loop))

    return decorate


def helper(function: Loop) -> Loop:
    """For what only compiled loops call, which then compiles sooner. It allocates nothing."""
    return cast(Loop, register_jitable(_nrt=False, no_cfunc_wrapper=True)(function))
