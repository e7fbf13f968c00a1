"""All that depends on Numba, its private parts included: the options, and the cache on disk.

Numba's own cache fails on a damaged file or a full disk, skips a folder that it can only read,
and does not notice a change in a helper from another file. This one takes its place.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable
from numba.misc.appdirs import user_cache_dir

_registered: set[Callable[..., Any]] = set()


def dispatcher(
    loop: Callable[..., Any],
    arguments: str | None,
    allocates: bool,
    helpers: Iterable[Callable[..., Any]],
) -> Any:
    """Numba's version of `loop`. It is ready to run if its `arguments` are given."""
    if numba.config.DISABLE_JIT:
        return loop
    for function in set(helpers) - _registered:
        register_jitable(_nrt=False, no_cfunc_wrapper=True)(function)
        _registered.add(function)
    jitted = numba.njit(nogil=True, _nrt=allocates, no_cfunc_wrapper=True)(loop)
    jitted._cache = _DiskCache(loop, f"{allocates=}")
    if arguments:
        jitted.compile(f"({arguments},)")
        jitted.disable_compile()
    return jitted


class _DiskCache(NullCache):  # type: ignore[misc]
    """One file for each kernel and signature: a checksum, then the machine code.

    The checksum also covers all that went into it, so a stale or a damaged file is compiled again.
    """

    def __init__(self, loop: Callable[..., Any], options: str) -> None:
        self._loop, self._options = loop, options

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with suppress(OSError):
                checksum, _, code = path.read_bytes().partition(b"\n")
                if checksum == self._checksum(signature, code):
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        code = dumps(result._reduce())
        for path in self._paths(signature, result.codegen):
            with suppress(OSError):
                _write_whole(path, self._checksum(signature, code) + b"\n" + code)
                break

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        """Beside the source and then in the user's cache, unless NUMBA_CACHE_DIR names a folder."""
        types = normalize_signature(signature)[0]
        variant = repr((types, codegen.magic_tuple(), sys.implementation.cache_tag))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:16]
        name = f"{self._loop.__module__}.{self._loop.__name__}.{digest}.nbc"
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, name)]
        beside = Path(inspect.getfile(self._loop)).parent / "__pycache__"
        return [beside / name, Path(user_cache_dir("tollway"), name)]

    def _checksum(self, signature: Any, code: bytes) -> bytes:
        checksum = hashlib.sha256(f"{numba.__version__} {self._options}".encode() + code)
        for part in _compiled_in((self._loop, *normalize_signature(signature)[0]), (), set()):
            checksum.update(repr(part).encode())
        return checksum.hexdigest().encode()


def _compiled_in(value: Any, names: Collection[str], seen: set[Any]) -> Iterator[object]:
    """All that Numba builds into machine code that uses `value`, however far away it is defined.

    Of a module or a class, that is the attributes among `names`, which the using function spells.
    """
    value = inspect.unwrap(value) if callable(value) else value
    if inspect.isfunction(value) and not _is_library(value.__module__):
        if value not in seen:
            seen.add(value)
            names = sorted(_names(value.__code__))
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = (value.__code__, value.__defaults__, *used, *closure)
            yield from _compiled_in(parts, names, seen)
    elif inspect.iscode(value):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _compiled_in(value.co_consts, names, seen)
    elif inspect.ismodule(value) or inspect.isclass(value):
        home = getattr(value, "__module__", value.__name__)
        yield home, value.__name__
        if not _is_library(home) and (key := (value, tuple(names))) not in seen:
            seen.add(key)
            fields = getattr(value, "_fields", ())
            used = [getattr(value, name, None) for name in names if name not in fields]
            parts = (fields, getattr(value, "_field_defaults", None), *used)
            yield from _compiled_in(parts, names, seen)
    elif isinstance(value, numba.types.BaseTuple):
        yield from _compiled_in((getattr(value, "fields", ()), *value.types), names, seen)
    elif isinstance(value, tuple | frozenset):
        yield len(value), getattr(value, "_fields", ())
        for each in sorted(value, key=repr) if isinstance(value, frozenset) else value:
            yield from _compiled_in(each, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    else:  # A function's repr holds its address.
        yield getattr(value, "__qualname__", value)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*map(_names, filter(inspect.iscode, code.co_consts)))


def _is_library(module: str) -> bool:
    """Numba has its own versions of these, and does not read their code."""
    return module.partition(".")[0] in {"numpy", "numba", *sys.stdlib_module_names}


def _write_whole(path: Path, content: bytes) -> None:
    """No other process sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
