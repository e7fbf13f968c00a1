"""Plain edge lists, with or without a header, and Rocketfuel's weights and latencies.

Nearly any text can be split into pairs of words, so this reader is strict: each line must be a
comment, a title, a count, the header or a link like all the others.
"""

import re
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.numerals import decimal_mark, is_number
from tollway.formats.text import plain_key
from tollway.formats.topologies.attributes import is_measure, measures
from tollway.formats.topologies.columns import Row, Rows, split_columns
from tollway.formats.topologies.lookalikes import refuse_other_tables
from tollway.formats.topologies.raw_graph import RawGraph, UnknownFormatError

_END_WORDS = (
    ("source", "target"), ("source", "destination"), ("src", "dst"), ("src", "dest"),
    ("from", "to"), ("fromnode", "tonode"), ("fromnodeid", "tonodeid"), ("srcnode", "dstnode"),
    ("sourcenode", "targetnode"), ("origin", "destination"),
)  # fmt: skip
_END_NAMES = (("node1", "node2"), ("nodea", "nodeb"), ("u", "v"), ("i", "j"))
"""Headers that may just as well be two nodes."""
_DICTIONARY_ITEM = re.compile(r"""['"](\w{1,40})['"]: ?['"]?([^,'"}]{1,40})""")
_VALUE = re.compile(r"[-+.]?[0-9]|\{|(?:na|n/a|null|none)$", re.I)
_WHOLE_NUMBER = re.compile(r"[0-9]+(?:\.0+)?")
_LINES_ABOVE_HEADER = 20


def read_edge_list(text: str, file_name: str) -> RawGraph:
    table = split_columns(text)
    graph = RawGraph("Rocketfuel" if table.is_rocketfuel else "edge list")
    header, rows = _take_header(table.rows, graph)
    if not header and table.comment and _ends_in(table.comment, rows):
        header = table.comment if len(table.comment[1]) == len(rows[-1][1]) else None
    rows = _take_counts(rows, graph, has_header=bool(header))
    if header:
        keys = _keys(header, rows, graph)
    else:
        # Rocketfuel's two kinds of file differ in nothing but their names.
        is_delay = table.is_rocketfuel and "latenc" in file_name.lower()
        keys = ["source", "target", "delay" if is_delay else "weight"]
        rows = _take_unknown_header(rows, graph)
    _check_widths(rows, header, table.keeps_empty_cells)
    _drop_decimal_points(rows, keys)
    numeric = [index for index, key in enumerate(keys) if is_measure(key)]
    cells = (fields[index] for _, fields in rows for index in numeric if index < len(fields))
    mark = decimal_mark(cells, table.usual_mark)
    for place, fields in rows:
        try:
            record = _record(keys, fields)
            graph.mention_node(record["source"])
            graph.mention_node(record["target"])
            graph.add_edge(record["source"], record["target"], measures(graph, record, mark), True)
        except InputError as error:
            raise (InputError if header else UnknownFormatError)(f"{place}: {error}") from None
    if not header:
        refuse_other_tables(rows, text, graph)
        if rows and not rows[0][1][-1].startswith("{"):
            graph.used = {("column 3", *rest): None for _, *rest in graph.used}
        graph.use("columns 1 and 2, with no header", "a link's ends")
    return graph


def _ends_in(row: Row, rows: Rows) -> tuple[int, int] | None:
    """If `row` is a header, the columns of a link's two ends."""
    place, fields = row
    keys = [plain_key(field) for field in fields]
    pair = next((pair for pair in _END_WORDS + _END_NAMES if set(pair) <= set(keys)), None)
    if not pair or any(_VALUE.match(field) for field in fields):
        return None
    ends = keys.index(pair[0]), keys.index(pair[1])
    if max(ends) > 1 or any(map(is_measure, fields)):
        return ends
    names = {name for _, other in rows if other != fields for name in other[:2]}
    if pair in _END_NAMES:
        alike = (name.startswith(fields[0][:-1]) and not name.isdigit() for name in names)
        has_numbers = any(_VALUE.match(cell) for _, other in rows for cell in other[2:])
        return ends if (has_numbers and any(keys[2:])) or (names and not any(alike)) else None
    if any(keys[2:]) or names.isdisjoint(fields):
        return ends
    raise UnknownFormatError(
        f"{place} may be a header or a link, since a node has one of its names; "
        "use a header of other words, such as `from to` or `src dst`"
    )


def _take_header(rows: Rows, graph: RawGraph) -> tuple[Row | None, Rows]:
    """The header, if any, and the other rows. Only titles and counts may stand above it."""
    for index, header in enumerate(rows[:_LINES_ABOVE_HEADER]):
        ends = _ends_in(header, rows)
        if not ends:
            continue
        below = [row for row in rows[index + 1 :] if row[1] != header[1]]
        names = {fields[end] for _, fields in below for end in ends if end < len(fields)}
        counts = []
        for place, fields in rows[:index]:
            filled = list(filter(None, fields))
            if len(filled) <= 2 and all(map(str.isdecimal, filled)):
                counts.append((place, filled))
            elif names.isdisjoint(filled) and not _is_like_a_row(filled, header):
                graph.notes.append(f"read {place} as a title: {quoted(' '.join(filled))}")
            else:
                raise UnknownFormatError(
                    f"{place}: {quoted(' '.join(filled))} stands above the header in {header[0]}"
                )
        if counts and not _counts_fit([each for _, row in counts for each in row], names, below):
            raise UnknownFormatError(
                f"{counts[0][0]} is neither a title nor the number of nodes and links below"
            )
        graph.notes += [f"read {place} as a count" for place, _ in counts]
        return header, below
    return None, rows


def _is_like_a_row(cells: list[str], header: Row) -> bool:
    has_numbers = any(map(is_number, cells))
    return (len(cells) == len(header[1]) and (len(cells) == 2 or has_numbers)) or (
        len(cells) > 1 and all(map(is_number, cells[1:]))
    )


def _keys(header: Row, rows: Rows, graph: RawGraph) -> list[str]:
    place, fields = header
    plain = [plain_key(field) for field in fields]
    if "function" in plain and "duration" in plain:
        raise InputError("holds requests, not a network; `tollway solve` checks those")
    keys = list(fields)
    source, target = _ends_in(header, rows) or (0, 1)
    keys[source], keys[target] = "source", "target"
    used = [key for key in map(plain_key, keys) if key in ("source", "target") or is_measure(key)]
    if len(set(used)) < len(used):
        raise InputError(f"{place}: a column is given twice")
    graph.use(f"{fields[source]} and {fields[target]}", "a link's ends")
    for position, key in enumerate(keys):
        if not key:
            keys[position] = f"column {position + 1}"
        elif plain_key(key) not in used:
            graph.ignore("links", key)
    return keys


def _counts_fit(counts: list[str], names: set[str], links: Rows) -> bool:
    """The number of nodes, of links, or both. Links may be counted once or in each direction."""
    link_counts = [str(count) for count in (len(links), len(links) / 2, len(links) * 2)]
    fitting = [count.removesuffix(".0") for count in link_counts]
    if len(counts) == 1:
        return counts[0] in (str(len(names)), fitting[0])
    return len(counts) == 2 and counts[0] == str(len(names)) and counts[1] in fitting


def _take_counts(rows: Rows, graph: RawGraph, has_header: bool) -> Rows:
    """A list may start with the number of nodes and of links, on one line or two."""
    start = [list(filter(None, fields)) for _, fields in rows[:2]]
    taken = 2 if list(map(len, start)) == [1, 1] else 1
    counts, links = [count for fields in start[:taken] for count in fields], rows[taken:]
    if has_header or not links or len(counts) > 2 or not all(map(str.isdecimal, counts)):
        return rows
    place = " and ".join(place for place, _ in rows[:taken])
    names = {name for _, fields in links for name in fields[:2]}
    fits = _counts_fit(counts, names, links)
    if len(start[0]) == len(links[0][1]) == 2:  # shaped like the links
        pairs = [set(fields) for _, fields in links]
        is_new_link = len(set(counts)) == 2 and set(counts) not in pairs
        exact = fits and counts[1] == str(len(links))
        if not (exact and not is_new_link) and (not fits or names.issuperset(counts)):
            if counts[1] == str(len(links)) and int(counts[0][:9]) >= len(names):
                graph.warn(f"read {place} as a link, but it may count the nodes and links")
            return rows
    elif len(start[0]) == 2 and len(rows[0][1]) == len(links[0][1]) and not fits:
        return rows  # a link with an empty cell
    elif not fits:
        raise UnknownFormatError(
            f"{place}: {quoted(' '.join(counts))} is not a link like the others, nor their count: "
            f"{len(links):,} lines with {len(names):,} names follow"
        )
    graph.notes.append(f"read {place} as the number of nodes or links")
    return links


def _take_unknown_header(rows: Rows, graph: RawGraph) -> Rows:
    """Two words above nothing but numbered nodes are a header."""
    if len(rows) < 3 or len(first := rows[0][1]) != 2:
        return rows
    names = {name for _, fields in rows[1:] for name in fields[:2]}
    if all(map(str.isdigit, names)) and not any(map(str.isdigit, first)):
        graph.notes.append(f"read {rows[0][0]} as a header: {quoted(' '.join(first))}")
        return rows[1:]
    if names.isdisjoint(first):
        graph.warn(f"read {rows[0][0]} as a link of its own; if it is a header, write `from to`")
    return rows


def _check_widths(rows: Rows, header: Row | None, keeps_empty_cells: bool) -> None:
    """Where no cell can be empty, a short line does not tell which value it lacks."""
    if not rows or (header and keeps_empty_cells):
        return
    model = header or rows[0]
    for place, fields in rows:
        if len(fields) != len(model[1]) and len(fields) > 1 and len(model[1]) > 1:
            raise UnknownFormatError(
                f"{place}: {quoted(' '.join(fields))} has {len(fields)} values, "
                f"but {model[0]} has {len(model[1])}"
            )


def _drop_decimal_points(rows: Rows, keys: list[str]) -> None:
    """NumPy and spreadsheets write the node 7 as `7.0`."""
    columns = keys.index("source"), keys.index("target")
    ends = [(fields, at) for _, fields in rows for at in columns if at < len(fields)]
    if all(_WHOLE_NUMBER.fullmatch(fields[at]) for fields, at in ends):
        for fields, at in ends:
            fields[at] = fields[at].partition(".")[0]


def _record(keys: list[str], fields: list[str]) -> dict[str, Any]:
    extra = {}
    if len(fields) == 3 and fields[2].startswith("{"):  # as NetworkX writes attributes
        if not fields[2].endswith("}"):
            raise InputError(f"{quoted(fields[2])} is not closed")
        extra, fields = dict(_DICTIONARY_ITEM.findall(fields[2])), fields[:2]
    record = extra | dict(zip(keys, fields, strict=False))
    if any(record.get(end, "") in ("", "-") for end in ("source", "target")):
        raise InputError(f"expected the two ends of a link, not {quoted(' '.join(fields))}")
    if any(fields[len(keys) :]):
        raise InputError(
            f"more than {len(keys)} values; name them in a header such as `source target "
            "capacity delay`, and put quotes around names with spaces"
        )
    return record
