"""Numba, set up the same way for every hot loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(arguments: str | None = None, *, allocates: bool = True) -> Callable[[Loop], Loop]:
    """Compile a function and cache it on disk.

    Given its argument types, it is compiled on import, so that no caller waits for it later.
    Numba's cache watches one file only: a compiled function calls none from another file.
    One that `allocates` no array can do without reference counts, which slow small helpers.
    """
    signature = [] if arguments is None else [f"({arguments},)"]

    def decorate(loop: Loop) -> Loop:
        try:
            return cast(Loop, njit(*signature, cache=True, nogil=True, _nrt=allocates)(loop))
        except RuntimeError:  # no folder to keep the cache in
            return cast(Loop, njit(*signature, nogil=True, _nrt=allocates)(loop))

    return decorate
