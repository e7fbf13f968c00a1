"""Load a JSON or YAML file into a pydantic model.

The model says what each value is, so the name `010` stays a name and the cost `1e3` is a number.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from tollway.errors import InputError, quoted, unknown
from tollway.formats.files import MEGABYTE, naming, read_limited
from tollway.formats.numerals import as_number
from tollway.formats.text import as_name, decode, plain_key
from tollway.formats.yaml_json import PlainScalar, is_nothing, parse_tree
from tollway.topology.identifiers import DatapathId
from tollway.validation import Model, validated

MAX_DOCUMENT_BYTES = 64 * MEGABYTE
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

Reader = Callable[[Any], Any]


class _NestedError(InputError):
    """A value that does not fit, and the keys that lead to it."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(f"{path.removeprefix('.')}: {cause}")
        self.path, self.cause = path, cause


def read_text(path: str | Path) -> str:
    with naming(path):
        return decode(read_limited(path, MAX_DOCUMENT_BYTES), path)


def load_document(path: str | Path, model: type[Model]) -> Model:
    text = read_text(path)
    with naming(path):
        data = typed_for(model, parse_tree(text))
    return validated(model, data, str(path))


def typed_for(model: type[BaseModel], tree: Any) -> Any:
    """`tree` with each key and value as the model has it, ready to be validated."""
    return _reader(model)(tree)


def _at(step: str | int, read: Reader, value: Any) -> Any:
    try:
        return read(value)
    except InputError as error:
        path = f"[{step}]" if isinstance(step, int) else f".{step[:80]}"
        if isinstance(error, _NestedError):
            raise _NestedError(path + error.path, error.cause) from None
        raise _NestedError(path, str(error)) from None


def _reader(annotation: Any) -> Reader:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation == DatapathId:  # has 64 bits, more than a float, and spellings of its own
        return lambda value: str(value) if isinstance(value, str) else value
    if origin is Annotated:
        return _reader(arguments[0])
    if origin in (Union, UnionType):
        kinds = [kind for kind in arguments if kind is not NoneType]
        return _reader(kinds[0]) if len(kinds) == 1 else _guess
    if origin in (list, tuple):
        return _list_reader(_reader(arguments[0]))
    if origin is dict:
        return _dict_reader(_reader(arguments[1]))
    if origin is Literal:
        return _reader(type(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return _model_reader(annotation)
    scalars: dict[Any, Reader] = {str: as_name, float: as_number, int: _whole, bool: as_truth}
    return scalars.get(annotation, _guess)


def _list_reader(read_item: Reader) -> Reader:
    def read(items: Any) -> Any:
        if isinstance(items, dict):
            raise InputError(f"expected a list, not {quoted(items)}")
        if not isinstance(items, list):
            return _guess(items)
        return [_at(index, read_item, item) for index, item in enumerate(items)]

    return read


def _dict_reader(read_item: Reader) -> Reader:
    return lambda items: {key: _at(key, read_item, item) for key, item in as_mapping(items).items()}


@cache
def _model_reader(model: type[BaseModel]) -> Reader:
    fields = model.model_fields
    readers = {name: _reader(field.annotation) for name, field in fields.items()}
    spellings = {plain_key(name): name for name in fields}
    required = [name for name, field in fields.items() if field.is_required()]

    def read(given: Any) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for key, value in as_mapping(given).items():
            name = key if key in readers else spellings.get(plain_key(key))
            if name is None:
                raise InputError(unknown("key", key, fields))
            if name in data:
                raise InputError(f"the key {quoted(name)} is given twice")
            if name in required or not is_nothing(value):
                data[name] = _at(name, readers[name], value)
        for name in required:
            if name not in data:
                raise _NestedError(f".{name}", "is missing")
        return data

    return read


def as_mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"expected keys and values, not {quoted(value)}")
    return value


def _whole(value: Any) -> int:
    if not (number := as_number(value)).is_integer():
        raise InputError(f"should be a whole number, not {quoted(value)}")
    return int(number)


def as_truth(value: Any) -> bool:
    if (truth := _TRUTHS.get(str(value).casefold())) is None:
        raise InputError(f"should be true or false, not {quoted(value)}")
    return truth


def _guess(value: Any) -> Any:
    """Where the model does not say, read a value as JSON would."""
    if isinstance(value, list):
        return [_guess(item) for item in value]
    if isinstance(value, dict):
        return {key: _guess(item) for key, item in value.items()}
    if not isinstance(value, PlainScalar):
        return value
    with suppress(InputError):
        number = as_number(value)
        return int(number) if value.lstrip("+-").isdigit() else number
    words = {"true": True, "false": False}
    return None if is_nothing(value) else words.get(value.casefold(), str(value))
