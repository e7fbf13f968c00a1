"""Finished runs, one JSON line each, kept so that a sweep can go on where it stopped."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tollway.errors import InputError, TollwayError
from tollway.simulation.sweep.trial import Row

_NAME = "runs.jsonl"
_VERSION = 1


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self._path = folder / _NAME
        self.results: dict[str, Row] = {}
        with self._failing_as(InputError):
            folder.mkdir(parents=True, exist_ok=True)
            with self._path.open("a+b") as file:
                file.seek(0)
                line = b"\n"
                for line in file:
                    self._read(line)
                if not line.endswith(b"\n"):
                    file.write(b"\n")

    def _read(self, line: bytes) -> None:
        """A line that is cut short, damaged or of another version only means a run to repeat."""
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            record = json.loads(line)
            if record["version"] == _VERSION and "profit" in record["result"]:
                self.results[record["key"]] = dict(record["result"])

    def add(self, key: str, result: Row) -> None:
        line = json.dumps({"version": _VERSION, "key": key, "result": result})
        with self._failing_as(TollwayError), self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    @contextmanager
    def _failing_as(self, kind: type[TollwayError]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise kind(f"{self._path}: cannot be written: {error.strerror}") from None
