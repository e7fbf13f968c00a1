"""A series of demand matrices as SNDlib publishes it: a folder or a .tgz, with a file for each.

The files are in SNDlib's XML or native format, and their names sort in the order of time.
"""

import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from tollway.errors import InputError, unknown
from tollway.formats.documents import MAX_DOCUMENT_BYTES, read_text
from tollway.formats.files import MEGABYTE, naming
from tollway.formats.text import decode
from tollway.formats.topologies import parse_topology
from tollway.topology.arrays import Floats, Ints
from tollway.topology.scenario import Scenario

MAX_ARCHIVE_BYTES = 8192 * MEGABYTE


class DemandMatrix(NamedTuple):
    pairs: Ints
    """`[demand, 2]`: the positions of the source and the destination among the switches."""
    values: Floats


def load_demand_matrices(path: str | Path, scenario: Scenario, count: int) -> list[DemandMatrix]:
    """The first `count` matrices of a series. The later ones are not parsed."""
    index = {switch.name: number for number, switch in enumerate(scenario.switches)}
    files = _folder_files if Path(path).is_dir() else _archive_files
    matrices = {}
    for name, text in files(Path(path), count):
        demands = parse_topology(text, name).demands
        for end in (end for ends in demands for end in ends if end not in index):
            raise InputError(f"{name}: demands: {unknown('switch', end, index)}")
        pairs = np.array([[index[end] for end in ends] for ends in demands], np.int64)
        matrices[name] = DemandMatrix(pairs.reshape(-1, 2), np.array([*demands.values()], float))
    return [matrices[name] for name in sorted(matrices)]


def _first(names: list[str], count: int) -> list[str]:
    paths = {name: PurePosixPath(name.lower()) for name in names}
    found = sorted(
        name
        for name, path in paths.items()
        if path.suffix in (".xml", ".txt") and not path.name.startswith((".", "readme", "licen"))
    )
    if len(found) < count:
        raise InputError(
            f"holds {len(found):,} matrices (.xml or .txt files), and the slots need {count:,}"
        )
    return found[:count]


def _folder_files(folder: Path, count: int) -> Iterator[tuple[str, str]]:
    with naming(folder):
        names = _first([str(file) for file in folder.glob("*")], count)
    return ((name, read_text(name)) for name in names)


def _archive_files(path: Path, count: int) -> Iterator[tuple[str, str]]:
    """In the archive's own order, as a compressed one is slow to read backwards."""
    try:
        with naming(path), tarfile.open(path) as archive:
            files = {}
            for member in archive:
                if member.size > MAX_DOCUMENT_BYTES or member.offset > MAX_ARCHIVE_BYTES:
                    raise InputError(
                        f"unpacks to more than the limit of {MAX_DOCUMENT_BYTES // MEGABYTE} MB "
                        f"for one file or {MAX_ARCHIVE_BYTES // MEGABYTE:,} MB in all"
                    )
                if member.isfile():
                    files[member.name] = member
            for name in sorted(_first(list(files), count), key=lambda name: files[name].offset):
                file = archive.extractfile(files[name])
                assert file is not None
                yield f"{path}: {name}", decode(file.read(), name)
    except (tarfile.TarError, zlib.error, EOFError):
        raise InputError(f"{path}: is neither a folder nor a whole .tgz archive") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
