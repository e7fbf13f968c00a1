"""Read a file within a limit, and write one whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tollway.errors import InputError, TollwayError

MEGABYTE = 2**20


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Start the message of any `InputError` with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_limited(path: str | Path, limit: int) -> bytes:
    """The bytes of a file or pipe. An error's message leaves the path to the caller."""
    chunks: list[bytes] = []
    try:
        with Path(path).open("rb") as file:
            stated = os.fstat(file.fileno()).st_size
            size = 0
            while max(size, stated) <= limit and (chunk := file.read(max(stated, MEGABYTE))):
                chunks.append(chunk)
                size += len(chunk)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if max(size, stated) > limit:
        raise InputError(f"is larger than the limit of {limit // MEGABYTE:,} MB")
    return b"".join(chunks)


@contextmanager
def atomic_writer(path: str | Path) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device stays in place
            with Path(path).open("wb") as file:
                yield file
        else:
            with _replacing(Path(path).resolve()) as file:
                yield file
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileExistsError) as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    except OSError as error:
        raise TollwayError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".tollway-{secrets.token_hex(6)}.part")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def too_large_to_read(path: str | Path, limit: str) -> InputError:
    return InputError(f"{path}: not written, since a file of more than {limit} cannot be read back")


def write_atomically(path: str | Path, content: str | bytes) -> None:
    """Replace `path` with `content`; text is written as UTF-8."""
    with atomic_writer(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)
