"""A decorator for functions that only compiled loops call."""

from typing import cast

from numba.extending import register_jitable

from tollway.admission.compiled import Loop


def helper(function: Loop) -> Loop:
    """Compiles sooner than `compiled`, as Python cannot call the result. It allocates nothing."""
    return cast(Loop, register_jitable(_nrt=False)(function))
