"""Users' own code, named as `module:name`: finding it, and reporting its crashes."""

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from tollway.errors import AnswerError, InputError, TollwayError, quoted, unknown


def look_up(what: str, name: str, built_in: dict[str, str]) -> Any:
    """Import what `name` stands for. Users' modules are also sought in the working directory."""
    module, _, attribute = built_in.get(name, name).partition(":")
    if not module or not attribute:
        raise InputError(f"{unknown(what, name, built_in)} (or give module:name for your own)")
    if name in built_in:
        return getattr(import_module(module), attribute)
    if os.curdir not in sys.path:
        sys.path.append(os.curdir)
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(f"{what} {quoted(name)}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise InputError(f"{what} {quoted(name)} cannot be called")
    return found


def name_of(chosen: Any) -> str:
    if isinstance(chosen, str):
        return chosen
    return f"{chosen.__module__}:{getattr(chosen, '__qualname__', type(chosen).__name__)}"


@contextmanager
def reporting_crashes(plug_in: str) -> Iterator[None]:
    """Turn a crash, or a call of `sys.exit`, into an `AnswerError` that names the user's line."""
    try:
        yield
    except (TollwayError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        libraries = (
            *sys.modules["tollway"].__path__,
            sysconfig.get_path("stdlib"),
            sysconfig.get_path("purelib"),
        )
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        frame = (own or frames)[-1]
        raise AnswerError(
            f"{plug_in} raised {type(error).__name__}: {error} "
            f"({frame.filename}, line {frame.lineno})"
        ) from error
