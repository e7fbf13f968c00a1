"""Text that has the shape of an edge list without a header, but is something else."""

import re

from tollway.errors import quoted
from tollway.formats.numerals import is_number
from tollway.formats.topologies.columns import Rows
from tollway.formats.topologies.raw_graph import RawGraph, UnknownFormatError, components

_NOT_A_NAME = re.compile(
    r"\W+|-[0-9.]+|[0-9]*\.[0-9]+|.*[:;={}]|[*<{].*|.*(?:=|->|--\s).*|.*\(\S*[^)]"
)
_REMEDY = "if these are links, put a header such as `source target` above them"


def refuse_other_tables(rows: Rows, text: str, graph: RawGraph) -> None:
    if text.lstrip().startswith("%%MatrixMarket"):
        raise UnknownFormatError("line 1: it is a Matrix Market file")
    for place, fields in rows:
        for name in fields[:2]:
            if _NOT_A_NAME.fullmatch(name[:200]):
                raise UnknownFormatError(f"{place}: {quoted(name)} is unlike a node; {_REMEDY}")
    for looks_like, what in (
        (_is_matrix, "an adjacency matrix"),
        (_starts_with_nodes, "a table of nodes"),
        (_is_scattered, "lines that share hardly any node"),
    ):
        if rows and looks_like([fields for _, fields in rows]):
            raise UnknownFormatError(f"{rows[0][0]} begins {what}; {_REMEDY}")
    if rows:
        _check_for_named_nodes(rows, graph)


def _check_for_named_nodes(rows: Rows, graph: RawGraph) -> None:
    """Links to leaves look the same, but seldom stand apart and share their second word."""
    for ordered in (rows, rows[::-1]):
        if not (count := _named_nodes([fields for _, fields in ordered])):
            continue
        # The links may have a header, which was then counted among the nodes.
        lines = [int(place.split()[-1]) for place, _ in ordered[count - 2 : count + 1]]
        stands_apart = abs(lines[-1] - lines[0]) > 2
        start = rows[0 if ordered is rows else -count][0]
        if stands_apart and len({fields[1] for _, fields in ordered[:count]}) < count:
            raise UnknownFormatError(
                f"{start} begins a table of nodes; delete it and keep the links, or {_REMEDY}"
            )
        if ordered is rows:
            graph.warn(
                f"read {start} to {rows[count - 1][0]} as links, but they may be a table of nodes; "
                "if so, delete them"
            )


def _named_nodes(table: list[list[str]]) -> int:
    """How many lines give a new name and a word, if only links between those names follow."""
    names: set[str] = set()
    for row in table:
        if row[0] in names:
            break
        names.add(row[0])
    nodes, links = table[: len(names)], table[len(names) :]
    are_words = len(nodes) >= 2 and names.isdisjoint(row[1] for row in nodes)
    return len(nodes) if are_words and links and all(names >= set(row[:2]) for row in links) else 0


def _is_matrix(table: list[list[str]]) -> bool:
    return len(table) == len(table[0]) and all(
        all(map(is_number, row)) and not row[index].strip("0.") for index, row in enumerate(table)
    )


def _starts_with_nodes(table: list[list[str]]) -> bool:
    """Numbered lines with a label or coordinates, and then only links between those numbers."""
    first = int(table[0][0] != "0")
    numbered = (index for index, row in enumerate(table) if row[0] != str(first + index))
    count = next(numbered, len(table))
    nodes, links = table[:count], table[count:]
    ids = {row[0] for row in nodes}
    strangers = {row[1] for row in nodes} - ids
    return count >= 2 and len(strangers) > count / 2 and all(ids >= set(row[:2]) for row in links)


def _is_scattered(table: list[list[str]]) -> bool:
    names = dict.fromkeys(name for row in table for name in row[:2])
    parts = len(components(names, ((row[0], row[1]) for row in table)))
    are_sentences = parts == len(table) and any(name.count(" ") > 2 for name in names)
    return are_sentences or (parts >= 4 and parts > 0.6 * len(table))
