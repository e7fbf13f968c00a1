"""What a switch holds, compared with what it should hold. There is no I/O here."""

from collections.abc import Callable, Mapping

from tollway.controller.dataplane import Difference
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.codec import Key, MeterOrGroup, RuleKey
from tollway.controller.openflow.protocol.queries import HeldTables

_FIRST_RELEASE_DEFAULTS = (0, 0, b""), (1, 0, b"")
_VERBS = {"missing": "lacks", "changed": "has a wrong", "stray": "has a stray"}


def our_share(held: HeldTables, intended: Mapping[Key, bytes], shared: bool) -> HeldTables:
    """What is ours to change. In a `shared` switch, that leaves out other applications' entries.

    Meters and groups have no cookie, so their ids and the rules that use them decide.
    """
    if not shared or _is_from_first_release(held):
        return held
    entries = dict(held.entries)
    for key in held.foreign:
        for used in queries.meters_and_groups_of(held.entries[key]):
            if used not in intended:
                entries.pop(used, None)
        if key not in intended:
            del entries[key]
        elif not key[1]:
            entries[key] = intended[key]  # Their table-miss rule does as well as ours.
    for key in entries.keys() - intended.keys():
        is_ours = key[1] in codec.OWN_IDS or (key[0] == "meter" and key[1] in codec.REQUEST_METERS)
        if isinstance(key, MeterOrGroup) and not is_ours:
            del entries[key]
    return HeldTables(entries, {key for key in held.foreign if key in intended and key[1]})


def _is_from_first_release(held: HeldTables) -> bool:
    """It set no cookie, owned the whole switch, and ended two tables with a drop."""
    has_defaults = all(held.entries.get(key) == b"" for key in _FIRST_RELEASE_DEFAULTS)
    is_all_foreign = len(held.foreign) == len(codec.rules_among(held.entries))
    return has_defaults and is_all_foreign and any(key[:2] == (1, 10) for key in held.foreign)


def changes(
    held: HeldTables, intended: Mapping[Key, bytes], is_transit: Callable[[RuleKey], bool]
) -> tuple[list[bytes], list[Key]]:
    """Messages that put a switch right, and the stale entries that may still carry traffic.

    Later tables come first, so that a rule leads only to what is there already.
    """
    entries, foreign = held
    wrong = [key for key, body in intended.items() if entries.get(key) != body or key in foreign]
    wrong.sort(key=lambda key: 0 if isinstance(key, MeterOrGroup) else -key[0])
    messages = [
        (codec.replace if key in entries else codec.add)(key, intended[key]) for key in wrong
    ]
    stale = [key for key in entries if key not in intended]
    in_transit: dict[Key, None] = {key: None for key in codec.rules_among(stale) if is_transit(key)}
    for key in list(in_transit):
        used = queries.meters_and_groups_of(entries[key])
        in_transit |= dict.fromkeys(each for each in used if each not in intended)
    messages += [codec.delete(key) for key in stale if key not in in_transit]
    return messages, list(in_transit)


def between(before: Mapping[Key, bytes], after: Mapping[Key, bytes]) -> list[bytes]:
    """Messages for a switch that holds `before`."""
    return changes(HeldTables(dict(before), set()), after, lambda _: False)[0]


def find(held: HeldTables, intended: Mapping[Key, bytes]) -> dict[Key, Difference]:
    if held.entries == intended and not held.foreign:
        return {}
    differing = {key for key, _ in intended.items() ^ held.entries.items()}
    return {
        key: "missing" if key not in held.entries else "changed" if key in intended else "stray"
        for key in differing | held.foreign
    }


def in_words(found: Mapping[Key, Difference]) -> list[str]:
    return sorted((f"{_VERBS[kind]} {codec.describe(key)}" for key, kind in found.items()))
