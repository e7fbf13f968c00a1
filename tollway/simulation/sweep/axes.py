"""The axes of a sweep: their values, and each policy or algorithm with its mixes of parameters."""

import json
from collections.abc import Container, Iterator, Mapping, Sequence
from inspect import signature
from itertools import product
from math import prod
from typing import Any, NamedTuple

from tollway import plugins
from tollway.admission import catalogue
from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.simulation.sweep.trial import Row

MAX_RUNS = 100_000


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def distinct(place: str, values: list[Any]) -> list[Any]:
    """A repeated value would count one run twice, and so narrow the confidence bands."""
    seen = set()
    for cell in map(as_cell, values):
        if cell in seen:
            raise InputError(f"{place}: {quoted(cell)} is listed twice")
        seen.add(cell)
    return values


def as_cell(value: Any) -> Any:
    """A setting as the table shows it: `5:15` for a range, and 300 for 300.0."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, tuple):
        if all(isinstance(each, str) for each in value):
            return ", ".join(value)
        low, high = map(as_cell, value)
        return low if low == high else f"{low}:{high}"
    return int(value) if isinstance(value, float) and value.is_integer() else value


_BUILT_IN = {"policy": catalogue.POLICIES, "algorithm": catalogue.ALGORITHMS}
_SECTION = {"policy": "policies", "algorithm": "algorithms"}


class Method(NamedTuple):
    name: str | None
    parameters: str
    """Keyword arguments, as JSON."""
    columns: Row
    """The same, as the table shows them."""
    varied: list[str]


def list_methods(
    what: str, names: Sequence[str], parameters: Mapping[str, Row], taken: Container[str]
) -> list[Method]:
    """A parameter whose name is `taken` gets a column such as `policy_epsilon`."""
    methods: list[Method] = []
    for name in distinct(_SECTION[what], list(names)):
        is_built_in, given = name in _BUILT_IN[what], parameters.get(name, {})
        with naming(_SECTION[what]):
            plug_in = None if is_built_in else plugins.look_up(what, name, _BUILT_IN[what])
        with naming(f"parameters.{name}"):
            _check_keywords(plug_in, given)
            columns = {key: f"{what}_{key}" if key in taken else key for key in given}
            methods += _mixes(name, given, columns)
    return methods or [Method(None, "{}", {}, [])]


def _check_keywords(plug_in: Any, given: Row) -> None:
    if given and plug_in is None:
        raise InputError("is built in; its parameters go under `settings`")
    if given:
        try:
            signature(plug_in).bind(None, **given)  # after the batch, or the settings
        except TypeError as error:
            raise InputError(str(error)) from None


def _mixes(name: str, given: Row, columns: Mapping[str, str]) -> Iterator[Method]:
    axes = {key: distinct(key, as_list(values)) for key, values in given.items()}
    if not 0 < prod(map(len, axes.values())) <= MAX_RUNS:
        raise InputError(f"should give 1 to {MAX_RUNS:,} mixes of values; is a list empty?")
    varied = [columns[key] for key, values in axes.items() if len(values) > 1]
    for values in product(*axes.values()):
        mix = dict(zip(axes, values, strict=True))
        cells = {columns[key]: as_cell(value) for key, value in mix.items()}
        yield Method(name, json.dumps(mix), cells, varied)
