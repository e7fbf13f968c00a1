"""Plain edge lists, with or without a header, and Rocketfuel's weights and latencies."""

import csv
import re
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import decimal_mark
from tollway.formats.text import plain_key
from tollway.formats.topologies.attributes import is_measure, measures
from tollway.formats.topologies.raw_graph import MAX_RECORDS, RawGraph, content_lines, node_key

_ENDS = (
    ("source", "target"), ("source", "destination"), ("src", "dst"), ("src", "dest"),
    ("from", "to"), ("node1", "node2"), ("nodea", "nodeb"), ("fromnode", "tonode"),
)  # fmt: skip
_ROCKETFUEL = re.compile(r"\S+\+\S+\s+\S+\s+[0-9.]+")
_DICTIONARY_ITEM = re.compile(r"""['"](\w{1,40})['"]: ?['"]?([^,'"}]{1,40})""")
_LINES_ABOVE_HEADER = 20
Rows = list[tuple[str, list[str]]]


def read_edge_list(text: str, file_name: str) -> RawGraph:
    if text.count("\n") > MAX_RECORDS:
        raise InputError(f"more lines than the limit of {MAX_RECORDS:,} for an edge list")
    lines = list(content_lines(text, comments=("#", "%", "//", "sep=")))
    rocketfuel = bool(lines) and all(_is_rocketfuel(line) for _, line in lines[:3])
    graph = RawGraph("Rocketfuel" if rocketfuel else "edge list")
    delimiter = None if rocketfuel else _delimiter([line for _, line in lines[:50]])
    rows = [(place, _split(place, line, delimiter)) for place, line in lines]
    header, rows = _take_header([row for row in rows if any(row[1])], graph)
    # Rocketfuel's two kinds of file differ in nothing but their names.
    third = "delay" if rocketfuel and "latenc" in file_name.lower() else "weight"
    if not header:
        rows = _without_preamble(rows, graph)
    keys = header or ["source", "target", third]
    numeric = [index for index, key in enumerate(keys) if is_measure(key)]
    cells = (fields[index] for _, fields in rows for index in numeric if index < len(fields))
    mark = decimal_mark(cells, "," if delimiter == ";" else ".")
    for place, fields in rows:
        with naming(place if header or graph.edges else f"is in no known format; {place}"):
            record = _record(keys, fields)
            for end in (record["source"], record["target"]):
                if node_key(end) not in graph.nodes:
                    graph.add_node(end)
            graph.add_edge(record["source"], record["target"], measures(record, mark), True)
    return graph


def _is_rocketfuel(line: str) -> bool:
    return len(line) < 400 and bool(_ROCKETFUEL.fullmatch(line))


def _delimiter(lines: list[str]) -> str | None:
    """The mark that most lines have; None stands for white space."""
    heads = [line.partition(" {")[0].partition(" #")[0] for line in lines]
    for mark in "\t;,":
        # In `a b 1,5` the comma belongs to the number.
        having = [head for head in heads if mark in head and not _has_decimal_comma(head, mark)]
        if len(having) > len(heads) / 2:
            return mark
    return None


def _has_decimal_comma(line: str, mark: str) -> bool:
    fields = line.split()
    return mark == "," and len(fields) == 3 and line.count(",") == 1 and fields[2][0].isdigit()


def _split(place: str, line: str, delimiter: str | None) -> list[str]:
    line, brace, dictionary = line.partition(" #")[0].partition(" {")
    if delimiter is None or (delimiter == "\t" and "\t" not in line):
        delimiter, line = " ", " ".join(line.split())
    try:
        [fields] = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
    except csv.Error as error:
        raise InputError(f"{place}: a quote is out of place or not closed ({error})") from None
    return [field.strip() for field in fields] + (["{" + dictionary] if brace else [])


def _take_header(rows: Rows, graph: RawGraph) -> tuple[list[str] | None, Rows]:
    for index, (place, fields) in enumerate(rows[:_LINES_ABOVE_HEADER]):
        keys = [plain_key(field) for field in fields]
        for source, target in _ENDS:
            if source not in keys or target not in keys:
                continue
            if "function" in keys and "duration" in keys:
                raise InputError("holds requests, not a network; `tollway solve` checks those")
            keys[keys.index(source)], keys[keys.index(target)] = "source", "target"
            used = [key for key in keys if key in ("source", "target") or is_measure(key)]
            if len(set(used)) < len(used):
                raise InputError(f"{place}: a column is given twice")
            if unused := [
                field for field, key in zip(fields, keys, strict=True) if key not in used
            ]:
                graph.notes.append(f"ignored the columns {quoted(unused)}")
            if index:
                graph.notes.append(f"ignored what stands above the header in {place}")
            return keys, [row for row in rows[index + 1 :] if row[1] != fields]
    return None, rows


def _without_preamble(rows: Rows, graph: RawGraph) -> Rows:
    """A list may start with the number of nodes and links, or with a header of other words."""
    ends = [name for _, fields in rows for name in fields[:2]]
    if len(set(ends)) == len(ends) and any(name.count(" ") > 2 for name in ends):
        raise InputError("is in no known format")  # more likely sentences with a comma
    if len(rows) < 3:
        return rows
    (place, first), *rest = rows
    names = set(ends[len(first[:2]) :])
    could_be_link = len(first) == len(rest[0][1]) and names.issuperset(first)
    if first == [str(len(names)), str(len(rest))] and not could_be_link:
        graph.notes.append(f"read {place} as the number of nodes and links")
    elif len(first) == 2 and all(map(str.isdigit, names)) and not any(map(str.isdigit, first)):
        graph.notes.append(f"read {place} as a header")
    else:
        return rows
    return rest


def _record(keys: list[str], fields: list[str]) -> dict[str, Any]:
    extra = {}
    if len(fields) == 3 and fields[2].startswith("{"):  # as NetworkX writes attributes
        extra, fields = dict(_DICTIONARY_ITEM.findall(fields[2])), fields[:2]
    record = extra | dict(zip(keys, fields, strict=False))
    if not record.get("source") or not record.get("target"):
        raise InputError(f"expected the two ends of a link, not {quoted(' '.join(fields))}")
    if any(fields[len(keys) :]):
        raise InputError(
            f"more than {len(keys)} values; name them in a header such as `source target "
            "capacity delay`, and put quotes around names with spaces"
        )
    return record
