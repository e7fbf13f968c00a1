"""The errors that Tollway raises on purpose, and the wording that they share."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

_LONGEST_QUOTE = 80
_MOST_NAMES_COMPARED = 20_000


class TollwayError(Exception):
    """A failure whose message is meant for the user."""


class InputError(TollwayError, ValueError):
    """Bad input. The message names the place and the cause."""


class AnswerError(TollwayError):
    """An algorithm or a policy broke a rule of the model."""


def quoted(value: object) -> str:
    """Show a user's value in a message: escaped, and cut short if it is long."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is not valid, and offer the nearest name that is."""
    names = {each.casefold(): each for each in islice(valid, _MOST_NAMES_COMPARED)}
    message = f"unknown {what} {quoted(name)}"
    if nearest := get_close_matches(str(name)[:200].casefold(), names, n=1, cutoff=0.5):
        return f"{message}; did you mean {quoted(names[nearest[0]])}?"
    if not names:
        return message
    shown = ", ".join(quoted(each) for each in islice(names.values(), 8))
    return f"{message}; choose from {shown}{', …' if len(names) > 8 else ''}"
