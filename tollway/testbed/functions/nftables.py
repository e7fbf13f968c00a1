"""The work on nftables that every admission or every second needs: sets of tags, and counters."""

import errno
import sys
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from tollway.controller.functions import REPLY_BIT
from tollway.testbed.functions.netlink import (
    NLA_F_NESTED,
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_DUMP,
    Attributes,
    Netlink,
    message,
    netfilter_message,
    netfilter_records,
    pack,
    unpack,
    unpack_list,
)

# From linux/netfilter/nf_tables.h and nfnetlink.h.
_FAMILIES = {"inet": 1, "ip": 2, "netdev": 5}
_GETSET, _NEWSETELEM, _GETSETELEM, _DELSETELEM, _GETOBJ = 0xA0A, 0xA0C, 0xA0D, 0xA0E, 0xA13
_BATCH_BEGIN, _BATCH_END = (message(kind, 0, bytes([0, 0, 0, 10])) for kind in (16, 17))
_TABLE, _NAME = 1, 2
_SET_FLAGS, _SET_KEY_TYPE, _SET_DATA_TYPE = 3, 4, 6
_SET_ANONYMOUS, _SET_DYNAMIC = 0x1, 0x20
_ELEMENTS, _LIST_ELEMENT, _KEY, _DATA, _VALUE = 3, 1, 1, 2, 1
_OBJECT_TYPE, _OBJECT_DATA, _COUNTER, _COUNTER_PACKETS = 3, 4, 1, 2
# From nftables' datatype.h. A concatenation's type has six bits for each part.
_TYPE_MARK, _TYPE_BITS = 19, 6

_ELEMENTS_PER_MESSAGE = 1000


class Set(NamedTuple):
    """A named set or map."""

    table: str
    """Its family and its name, as in `ip function`."""
    name: str


def add_tags(
    kernel: Netlink, target: Set, values: Mapping[int, int | None], value_bytes: int = 2
) -> None:
    """Add both marks of each tag. In a map each has a value, such as a conntrack zone."""
    elements = [
        _value(_KEY, key)
        + (_value(_DATA, value.to_bytes(value_bytes, sys.byteorder)) if value else b"")
        for tag, value in values.items()
        for key in _keys(tag)
    ]
    _change(kernel, _NEWSETELEM, target, elements)


def delete_tags(kernel: Netlink, target: Set, tags: Sequence[int]) -> None:
    _change(kernel, _DELSETELEM, target, [_value(_KEY, key) for tag in tags for key in _keys(tag)])


def find_tagged_sets(kernel: Netlink, table: str) -> dict[Set, int]:
    """The sets that packets fill, and whose key or value begins with a mark; with which of them."""
    found = {}
    for record in _dump(kernel, _GETSET, table):
        flags = int.from_bytes(record.get(_SET_FLAGS, b""))
        for part, type_attribute in ((_DATA, _SET_DATA_TYPE), (_KEY, _SET_KEY_TYPE)):
            first_type = int.from_bytes(record.get(type_attribute, b""))
            while first_type >> _TYPE_BITS:
                first_type >>= _TYPE_BITS
            if first_type == _TYPE_MARK and flags & (_SET_DYNAMIC | _SET_ANONYMOUS) == _SET_DYNAMIC:
                found[Set(table, _text(record[_NAME]))] = part
    return found


def purge_set(kernel: Netlink, target: Set, part: int, tags: Container[int]) -> None:
    """Delete these tags' elements from a set that `find_tagged_sets` gave."""
    keys = [
        _value(_KEY, unpack(element[_KEY])[_VALUE])
        for element in _elements(kernel, target)
        if int.from_bytes(unpack(element[part])[_VALUE][:4], sys.byteorder) & ~REPLY_BIT in tags
    ]
    try:
        _change(kernel, _DELSETELEM, target, keys)
    except FileNotFoundError:  # One has expired meanwhile, which fails its whole message.
        for key in keys:
            _change(kernel, _DELSETELEM, target, [key], [errno.ENOENT])


def read_counters(kernel: Netlink, table: str) -> dict[str, int]:
    """The packets of each named counter."""
    return {
        _text(record[_NAME]): int.from_bytes(unpack(record[_OBJECT_DATA])[_COUNTER_PACKETS])
        for record in _dump(kernel, _GETOBJ, table)
        if int.from_bytes(record[_OBJECT_TYPE]) == _COUNTER
    }


def _elements(kernel: Netlink, target: Set) -> Iterator[Attributes]:
    for record in _dump(kernel, _GETSETELEM, *target):
        for _, element in unpack_list(record.get(_ELEMENTS, b"")):
            yield unpack(element)


def _dump(kernel: Netlink, kind: int, table: str, *name: str) -> list[Attributes]:
    request = netfilter_message(kind, NLM_F_DUMP, *_address(table, *name))
    return netfilter_records(kernel.exchange(request))


def _change(
    kernel: Netlink, kind: int, target: Set, elements: Sequence[bytes], ignore: Container[int] = ()
) -> None:
    family, names = _address(*target)
    flags = NLM_F_ACK | (NLM_F_CREATE if kind == _NEWSETELEM else 0)
    for start in range(0, len(elements), _ELEMENTS_PER_MESSAGE):
        some = elements[start : start + _ELEMENTS_PER_MESSAGE]
        listed = b"".join(pack({_LIST_ELEMENT | NLA_F_NESTED: element}) for element in some)
        request = netfilter_message(kind, flags, family, names | {_ELEMENTS | NLA_F_NESTED: listed})
        kernel.exchange(_BATCH_BEGIN + request + _BATCH_END, ignore)


def _address(table: str, *name: str) -> tuple[int, Attributes]:
    family, table_name = table.split()
    names = (each.encode() + b"\0" for each in (table_name, *name))
    return _FAMILIES[family], dict(zip((_TABLE, _NAME), names, strict=False))


def _keys(tag: int) -> list[bytes]:
    return [mark.to_bytes(4, sys.byteorder) for mark in (tag, tag | REPLY_BIT)]


def _value(part: int, value: bytes) -> bytes:
    return pack({part | NLA_F_NESTED: pack({_VALUE: value})})


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode()
