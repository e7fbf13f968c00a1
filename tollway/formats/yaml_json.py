"""JSON and YAML as plain lists and dictionaries, within limits."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from tollway.errors import InputError, quoted

MAX_DEPTH = 32
MAX_VALUES = 5_000_000
MAX_ALIASED_VALUES = 1_000_000
TOO_DEEP = f"is nested deeper than the limit of {MAX_DEPTH} levels"
TOO_MANY = f"holds more than the limit of {MAX_VALUES:,} values"
_NOTHING = ("", "~", "null", "Null", "NULL")
_JSON_START = re.compile(r"(?:\s*+(?://|#)[^\n]*+)*+\s*+(?:\{|\[\s*(?:[{\[\]]|\Z))")
_HARD_SPACES = re.compile(r"^[ \xa0-]*+(?:\w++:[ \xa0]*+)?", re.M)
_COMMENT_LINE = re.compile(r"^[ \t]*+(?://|#).*", re.M)


class PlainScalar(str):
    """A YAML scalar without quotes. Where it stands decides if it is a name or a number."""

    __slots__ = ()


def is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, PlainScalar) and value in _NOTHING)


def looks_like_json(text: str) -> bool:
    return bool(_JSON_START.match(text))


def without_comments(text: str) -> str:
    """JSON has no comments, but people add whole lines of them."""
    return _COMMENT_LINE.sub("", text) if "//" in text or "#" in text else text


def parse_tree(text: str, longest: Mapping[str, int] | None = None) -> Any:
    """JSON, or else YAML, which also covers JSON with trailing commas or single quotes.

    `longest` limits the lists under the given top-level keys.
    """
    tree = _parse_either(text, longest or {})
    for key, most in (longest or {}).items():
        if isinstance(tree, dict) and isinstance(tree.get(key), list):
            _check_length(key, tree[key], most)
    return tree


def _check_length(key: str, items: list[Any], most: int) -> None:
    if len(items) > most:
        raise InputError(f"{key}: more than the limit of {most:,}")


def _parse_either(text: str, longest: Mapping[str, int]) -> Any:
    if not looks_like_json(text):
        return _parse_yaml(text, longest)
    try:
        return parse_json(without_comments(text))
    except JsonSyntaxError as json_error:
        try:
            return _parse_yaml(text, longest)
        except InputError:
            if '"' in text[:200]:
                raise json_error from None
            raise


class JsonSyntaxError(InputError):
    """The text is not JSON at all."""


def parse_json(text: str, first_line: int = 1, most_values: int = MAX_VALUES) -> Any:
    containers = text.count("{") + text.count("[")
    if containers + text.count(",") > most_values:
        raise InputError(f"holds more than the limit of {most_values:,} values")
    try:
        tree = _JSON.decode(text)
        if "\\ud" in text or "\\uD" in text:
            json.dumps(tree, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        place = f"line {first_line + error.lineno - 1}, column {error.colno}"
        raise JsonSyntaxError(f"{place}: not valid JSON: {error.msg.lower()}") from None
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except InputError:
        raise
    except UnicodeError:
        raise InputError("holds half of a Unicode surrogate pair") from None
    except ValueError:
        raise InputError("holds a number with too many digits") from None
    if containers > MAX_DEPTH:
        _check_depth(tree)
    return tree


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {quoted(key)} is given twice in {quoted(mapping)}")
    return mapping


_JSON = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _check_depth(tree: Any) -> None:
    level = [tree] if isinstance(tree, dict | list) else []
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
    if level:
        raise InputError(TOO_DEEP)


def _parse_yaml(text: str, longest: Mapping[str, int]) -> Any:
    if text.count(",") + text.count("\n") > MAX_VALUES:  # far quicker than parsing that far
        raise InputError(TOO_MANY)
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    if "\xa0" in text:  # web pages indent with spaces that YAML takes for text
        text = _HARD_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        return _YamlBuilder(yaml.parse(text, loader), longest).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        if "nesting" in str(error.problem):  # newer libyaml has a limit of its own
            raise InputError(TOO_DEEP) from None
        hint = "; indent with spaces, not tabs" if "\n\t" in text else ""
        raise InputError(f"{place}not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


class _YamlBuilder:
    """Builds from the parser's events, to count what aliases stand for before anyone walks it."""

    def __init__(self, events: Iterator[Any], longest: Mapping[str, int]) -> None:
        self._events = events
        self._longest = longest
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 1)) != "":
                if found is not None:
                    raise _error_at(event, "a second document starts here; keep one")
                found = value
        if found is None:
            raise InputError("is empty")
        return found

    def _value(self, event: Any, depth: int, key: str = "") -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        before = self._values + self._aliased
        self._values += 1
        value: Any
        if self._values > MAX_VALUES:
            raise InputError(TOO_MANY)
        if isinstance(event, yaml.ScalarEvent):
            value = PlainScalar(event.value) if event.implicit[0] else event.value
        elif depth > MAX_DEPTH:
            raise _error_at(event, TOO_DEEP)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            for child in self._children():
                value.append(self._value(child, depth + 1))
                _check_length(key, value, self._longest.get(key, MAX_VALUES))
        else:
            value = self._mapping(depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values + self._aliased - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _error_at(event, f"no finished anchor is named {quoted(event.anchor)}")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise _error_at(event, f"aliases exceed the limit of {MAX_ALIASED_VALUES:,} values")
        if size > MAX_DEPTH:
            _check_depth(value)
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._children():
            key = self._value(event, depth + 1)
            if not isinstance(key, str):
                raise _error_at(event, "a key should be text")
            value = self._value(next(self._events), depth + 1, key if depth == 1 else "")
            if key in own:
                raise _error_at(event, f"the key {quoted(key)} is given twice")
            if key != "<<" or not isinstance(key, PlainScalar):
                own[str(key)] = value
                continue
            for base in value[::-1] if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise _error_at(event, "'<<' merges keys and values only")
                merged |= base
        return merged | own


def _error_at(event: Any, cause: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {cause}")
