"""All that depends on Numba, its private parts included: the options, and the cache on disk.

Numba's own cache fails on a damaged file or a full disk, skips a folder that it can only read,
and does not notice a change in a helper from another file. This one takes its place.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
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
    jitted._cache = _DiskCache(loop)
    if arguments:
        jitted.compile(f"({arguments},)")
        jitted.disable_compile()
    return jitted


class _DiskCache(NullCache):  # type: ignore[misc]
    """One file for each kernel and signature: a checksum, then the machine code.

    The checksum also covers the source, so a stale file and a damaged one are both compiled again.
    """

    def __init__(self, loop: Callable[..., Any]) -> None:
        self._loop = loop

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with suppress(OSError):
                checksum, _, code = path.read_bytes().partition(b"\n")
                if checksum == self._checksum(code):
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        code = dumps(result._reduce())
        for path in self._paths(signature, result.codegen):
            with suppress(OSError):
                _write_whole(path, self._checksum(code) + b"\n" + code)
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

    def _checksum(self, code: bytes) -> bytes:
        """Covers the kernel's module, and those from which it imports a function or named tuple."""
        modules = {self._loop.__module__} | {
            value.__module__
            for value in self._loop.__globals__.values()
            if inspect.isfunction(inspect.unwrap(value)) or hasattr(value, "_fields")
        }
        modules -= sys.stdlib_module_names
        checksum = hashlib.sha256(numba.__version__.encode() + code)
        for module in sorted(modules):
            checksum.update(Path(inspect.getfile(sys.modules[module])).read_bytes())
        return checksum.hexdigest().encode()


def _write_whole(path: Path, content: bytes) -> None:
    """No other process sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
