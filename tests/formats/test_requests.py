import csv
import datetime
import io
import json
import re
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.damage import damaged
from tests.support import make_scenario
from tollway.admission.requests import Requests
from tollway.errors import InputError
from tollway.formats import requests as request_formats
from tollway.formats.requests import (
    bulk,
    delimited,
    json_records,
    load_requests,
    save_requests,
    table,
    writing,
)
from tollway.formats.requests.convert import to_requests
from tollway.formats.spreadsheet import as_text_cell, from_text_cell
from tollway.topology.scenario import Scenario

SWITCHES = ["Zürich", "New York", "7", "Łódź", "=cmd", 'a,"b"']
SCENARIO = make_scenario([], SWITCHES, {"firewall": 4.0, "nat": 3.0})
RECORDS = [
    {"id": "a", "source": "Zürich", "destination": "7", "function": "nat", "bandwidth": 12.5,
     "duration": 3, "payment": 1250.75, "match": {"protocol": "tcp", "destination_port": 80}},
    {"id": "b", "source": "New York", "destination": "Zürich", "function": ["firewall", "nat"],
     "bandwidth": 1500, "duration": 1},
]  # fmt: skip
HEADER = "id,source,destination,function,bandwidth,duration,payment,protocol,destination_port"
CLEAN = (
    f"{HEADER}\na,Zürich,7,nat,12.5,3,1250.75,tcp,80\nb,New York,Zürich,firewall>nat,1500,1,,,\n"
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
JSON_LINES = "".join(
    json.dumps(record | {"function": np.ravel(record["function"]).tolist()}) + "\n"
    for record in RECORDS
)


def contents(requests):
    return {name: repr(column.tolist()) for name, column in vars(requests).items()}


EXPECTED = contents(Requests.from_records(SCENARIO, RECORDS))


@pytest.fixture(params=["small", "large"])
def load(request, tmp_path, monkeypatch):
    """Each test runs again with the reader of large files taking the first turn."""
    if request.param == "large":
        monkeypatch.setattr(request_formats, "BULK_CHARACTERS", 0)

    def load(content):
        (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_requests(tmp_path / "in", SCENARIO)

    return load


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


SHEET = [
    ["Orders"],
    [],
    [None, *HEADER.split(",")],
    [None, "a", "Zürich", 7, "nat", 12.5, 3.0, "1250.75", "TCP", 80],
    [],
    [None, "b", "New York", "Zürich", "firewall > nat", 1500, 1],
]
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "mac-roman")},
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "german thousands": GERMAN.replace("1250", "1.250").replace("1500", "1.500"),
    "english thousands": CLEAN.replace("1500", '"1,500"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": '"Orders, March\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n# a note, or two\n"),
    "padded": CLEAN.replace(",", " , ").replace("New York", '"New York"'),
    "short rows": CLEAN.replace(",,,", ""),
    "whole floats": CLEAN.replace(",3,", ",3.0,").replace(",80", ",80.0"),
    "not applicable": CLEAN.replace(",,,", ",N/A,NA,-"),
    "headers": CLEAN.replace(HEADER, " ID,Src,DESTINATION ,Chain,Bandwidth (Mbps),duration_slots,"
                             "Payment [EUR],match.protocol,Destination Port"),
    "extra column": "".join(f"owner,{line}" for line in CLEAN.splitlines(keepends=True)),
    "joined": CLEAN.replace("\nb,", f"\n\ufeff{HEADER}\nb,"),
    "one match cell": CLEAN.replace("protocol,destination_port", "match").replace("p,8", "p:8"),
    "json": json.dumps(RECORDS, indent=2).replace('"7"', "7"),
    "wrapped json": json.dumps({"requests": RECORDS}),
    "json lines": JSON_LINES,
    "commented": "// orders\n" + JSON_LINES.replace("\n", "\n\n  # next\n"),
    "xlsx": workbook(SHEET),
}  # fmt: skip


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, form):
    assert contents(load(SAVED[form])) == EXPECTED


@pytest.mark.parametrize("code_page", ["cp1250", "iso8859-2"])
def test_the_scenarios_names_tell_the_code_page(load, code_page, caplog):
    assert load(CLEAN.replace("Zürich", "Łódź").encode(code_page)).source[0] == 3
    assert not caplog.text


def test_ignored_columns_are_named(load, caplog):
    load(SAVED["extra column"])
    assert "ignored 'owner'" in caplog.text


def with_cell(value):
    return workbook([SHEET[2], [*SHEET[3][:7], value]])


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", content)
    return file.getvalue()


REFUSED = {
    "row 3, column B (source): unknown switch 'New Yrok'; did you mean 'New York'?":
        CLEAN.replace("York", "Yrok"),
    "row 3, column D (function): unknown function 'Firewall'": CLEAN.replace("fire", "Fire"),
    "a chain has at most 6": CLEAN.replace(">nat", ">nat" * 6),
    "row 2, column F (duration): should be a whole number": CLEAN.replace(",3,", ",2.5,"),
    "row 3, column E (bandwidth): is missing": CLEAN.replace("1500", ""),
    "should be above 0": CLEAN.replace("1500", "0"),
    "should be a number, not 'nan'": CLEAN.replace("1250.75", "nan"),
    "row 3, column A (id): 'a' repeats row 2": CLEAN.replace("\nb", "\na"),
    "'1.500' could mean 1.5 or 1500": re.sub(",7?5", "", GERMAN).replace("1500", "1.500"),
    "row 2: '80' stands beyond the header": CLEAN.replace("12.5", "12,5"),
    "row 2: a quote": CLEAN.replace("\na,", '\n"a,'),
    "row 1: unknown column 'paymnt'; did you mean 'payment'?": CLEAN.replace("payment", "paymnt"),
    "should be in Mbps": CLEAN.replace("bandwidth", "bandwidth (Gbps)"),
    "should be in ms": CLEAN.replace("payment", "max_delay_s"),
    "columns E and G are both 'bandwidth'": CLEAN.replace("payment", "Bandwidth"),
    "the column 'duration' is missing": CLEAN.replace("duration", "time"),
    "icmp has no ports": CLEAN.replace("tcp", "icmp"),
    "found no header row": CLEAN.partition("\n")[2],
    "line 2: duration: should be a number, not 'true'": JSON_LINES.replace(": 1}", ": true}"),
    "line 2: the key 'id' is given twice": JSON_LINES.replace(": 1}", ': 1, "id": "c"}'),
    "line 2, column": JSON_LINES[:-9],
    "request 1: match: unknown key 'port'": json.dumps(RECORDS).replace("destination_port", "port"),
    "is a scenario": SCENARIO.model_dump_json(),
    "not a file of requests": "version: 1\nswitches:\n  - {name: a}\n",
    "nested deeper": "[" * 100_000,
    "column H (payment): should be a number, not datetime": with_cell(datetime.date(2024, 5, 1)),
    "not an unsaved formula": with_cell("=1+1"),
    "not the error #REF!": with_cell("#REF!"),
    "all hold requests": workbook(SHEET, SHEET),
    "100 times the file's size": zipped(" " * 10_000_000),
    "a line longer than": CLEAN + "," * 3_000_000,
    "limit of 5,000,000 requests": CLEAN + "\n" * 5_100_000,
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_errors_name_the_place_and_the_cause(load, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(REFUSED[message])


REQUEST = st.fixed_dictionaries(
    {
        "source": st.sampled_from(SWITCHES),
        "destination": st.sampled_from(SWITCHES),
        "function": st.lists(st.sampled_from(["nat", "firewall"]), min_size=1, max_size=6),
        "bandwidth": st.floats(1e-300, 1e9),
        "duration": st.integers(1, 10**6),
        "id": st.text("a1'=@-,\";é#", min_size=1, max_size=4),
    },
    optional={
        "payment": st.floats(0, 1e15),
        "max_delay": st.floats(0, 1e15),
        "slot": st.integers(0, 99),
        "match": st.sampled_from([{}, {"protocol": "icmp"}, {"source_port": 9}]),
    },
)


@settings(max_examples=40)
@given(st.lists(REQUEST, min_size=1, max_size=4, unique_by=lambda record: record["id"]))
def test_saved_requests_come_back_exactly(load, tmp_path, records):
    requests = Requests.from_records(SCENARIO, records)
    for name in ("out.csv", "out.json", "out.jsonl"):
        save_requests(requests, SCENARIO, tmp_path / name)
        assert contents(load((tmp_path / name).read_bytes())) == contents(requests)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t1", " =1", "'=1"])
def test_text_cannot_become_a_formula(tmp_path, text):
    save_requests(
        Requests.from_records(SCENARIO, [RECORDS[0] | {"id": text}]), SCENARIO, tmp_path / "o"
    )
    assert list(csv.reader(io.StringIO((tmp_path / "o").read_text())))[1][0] == f"'{text}"
    assert as_text_cell(text) == f"'{text}"
    assert load_requests(tmp_path / "o", SCENARIO).id[0] == text


@given(st.text("a;,\t\n '\"=-", min_size=1, max_size=8))
def test_text_is_no_formula_wherever_a_spreadsheet_splits(text):
    line = io.StringIO()
    csv.writer(line).writerow(["r1", as_text_cell(text), "active"])
    for separator in ",;\t":
        cells = [
            cell
            for row in csv.reader(line.getvalue().splitlines(True), delimiter=separator)
            for cell in row
        ]
        assert not any(cell.lstrip(' "').startswith(("=", "-")) for cell in cells)
    assert from_text_cell(as_text_cell(text)) == text


@pytest.mark.parametrize("name", ["out.csv", "out.excel.csv"])
def test_marks_for_spreadsheets_come_off_again(tmp_path, name):
    function = RECORDS[0]["function"]
    config = {function if isinstance(function, str) else function[0]: {"patterns": ["';'--"]}}
    for record in [{"id": "a;=1", "customer": "Zoë;+2"}, {"id": "b", "config": config}]:
        requests = Requests.from_records(SCENARIO, [RECORDS[0] | record])
        save_requests(requests, SCENARIO, tmp_path / name)
        text = (tmp_path / name).read_text("utf-8")
        assert not re.search(";[-=+]", text) and text.startswith("\ufeff") == ("excel" in name)
        loaded = load_requests(tmp_path / name, SCENARIO)
        assert (loaded.id[0], loaded.details[0]) == (record["id"], requests.details[0])


@pytest.mark.parametrize("text", [CLEAN, GERMAN, SAVED["tabs"], SAVED["title"], JSON_LINES])
def test_regular_files_take_the_fast_way(text):
    assert contents(to_requests(bulk.read_bulk(text, text == JSON_LINES), SCENARIO)) == EXPECTED


@settings(max_examples=250)
@given(st.sampled_from([CLEAN, GERMAN, JSON_LINES, SAVED["json"]]).map(str.encode).flatmap(damaged))
def test_damage_gives_both_readers_the_same_result_or_input_error(tmp_path, monkeypatch, data):
    (tmp_path / "in").write_bytes(data)
    outcomes = []
    for threshold in (0, 10**9):
        monkeypatch.setattr(request_formats, "BULK_CHARACTERS", threshold)
        try:
            outcomes.append(contents(load_requests(tmp_path / "in", SCENARIO)))
        except InputError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


@settings(max_examples=60)
@given(damaged(SAVED["xlsx"]))
def test_damaged_workbooks_raise_only_input_errors(tmp_path, data):
    (tmp_path / "in").write_bytes(data)
    with suppress(InputError):
        assert contents(load_requests(tmp_path / "in", SCENARIO)) == EXPECTED


def test_small_files_do_not_import_polars(tmp_path):
    (tmp_path / "in").write_text("source,destination,function,bandwidth,duration\na,a,firewall,1,1")
    script = """
import sys
from tollway.formats.requests import load_requests
from tollway.topology.scenario import Scenario
assert len(load_requests(sys.argv[1], Scenario.model_validate_json(sys.argv[2]))) == 1
assert not {"polars", "openpyxl"} & set(sys.modules)
"""
    arguments = [tmp_path / "in", make_scenario([], ["a"]).model_dump_json()]
    assert subprocess.run([sys.executable, "-c", script, *arguments]).returncode == 0


def lower_limit(monkeypatch, name, value):
    for module in (request_formats, bulk, delimited, json_records, table, writing):
        if hasattr(module, name):
            monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.jsonl"])
def test_the_limit_of_requests_is_exact_for_reading_and_writing(load, tmp_path, monkeypatch, name):
    requests = Requests.from_records(SCENARIO, [RECORDS[1] | {"id": None}] * 4)
    save_requests(requests, SCENARIO, tmp_path / name)
    four = (tmp_path / name).read_text()
    lower_limit(monkeypatch, "MAX_REQUESTS", 4)
    assert len(load(four)) == len(load(four + "\n")) == 4
    lower_limit(monkeypatch, "MAX_REQUESTS", 3)
    for text in (four, four.rstrip(), four.replace("\n{", "\n {")):
        with pytest.raises(InputError, match="more than the limit"):
            load(text)
    with pytest.raises(InputError, match="more than 3 requests cannot be read back"):
        save_requests(requests, SCENARIO, tmp_path / name)
    assert (tmp_path / name).read_text() == four


def test_a_workbook_has_the_same_limit(load, monkeypatch):
    lower_limit(monkeypatch, "MAX_REQUESTS", 1)
    with pytest.raises(InputError, match="more than the limit"):
        load(SAVED["xlsx"])


def test_nothing_is_written_that_cannot_be_read_back(tmp_path, monkeypatch):
    requests = Requests.from_records(SCENARIO, RECORDS)
    with pytest.raises(InputError, match="the id 'a' is given twice"):
        save_requests(requests + requests, SCENARIO, tmp_path / "out.csv")
    with pytest.raises(InputError, match="not written: switch 'New York' has no host"):
        save_requests(requests, WITH_HOSTS, tmp_path / "out.csv")
    for limit in ("MAX_JSON_VALUES", "MAX_BYTES"):
        lower_limit(monkeypatch, limit, 10)
        with pytest.raises(InputError, match="values" if "JSON" in limit else "MB"):
            save_requests(requests, SCENARIO, tmp_path / "out.json")
    assert not list(tmp_path.iterdir())


HOSTS = [
    {"name": "ann", "switch": "Zürich", "ip": "10.0.0.1", "prefixes": ["192.0.2.0/24"]},
    {"name": "bob", "switch": "Zürich", "ip": "10.0.0.2"},
    {"name": "cat", "switch": "7", "ip": "10.0.0.3"},
]
WITH_HOSTS = Scenario.model_validate(SCENARIO.model_dump() | {"hosts": HOSTS})
CONFIG = {"firewall": {"deny_ports": [7000], "log": True, "rate": 1.0, "note": 'a,"b"\n'}}
DETAILED = [
    RECORDS[0] | {"source": "ann", "customer": "=NA", "match": {"source_ip": "192.0.2.0/25"}},
    RECORDS[1] | {"source": "cat", "destination": "bob", "config": CONFIG},
]


@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.jsonl"])
def test_hosts_addresses_customers_and_settings_come_back(load, tmp_path, name):
    plain = [RECORDS[0] | {"customer": "none"}, RECORDS[1] | {"config": CONFIG}]
    for scenario, records in ((WITH_HOSTS, DETAILED), (SCENARIO, plain)):
        requests = Requests.from_records(scenario, records)
        save_requests(requests, scenario, tmp_path / name)
        assert contents(load_requests(tmp_path / name, scenario)) == contents(requests)
    if name == "out.json":  # as the REST API takes them
        written = json.loads((tmp_path / name).read_text())
        assert contents(Requests.from_records(SCENARIO, written)) == contents(requests)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Zürich,cat,nat,1,1,,", "row 3: source: switch 'Zürich' has several hosts"),
        ("anne,cat,nat,1,1,,", "row 3, column A (source): unknown host 'anne'; did you mean 'ann'"),
        ("bob,cat,nat,1,1,192.0.2.7,", "row 3: match.source_ip: 192.0.2.7 is not behind 'bob'"),
        ("bob,cat,nat,1,1,,{nat", "row 3, column G (config): column 2: not valid JSON"),
        ('bob,cat,nat,1,1,,"{""ids"": {}}"', "row 3: config: 'ids' is not one of ['nat']"),
    ],
)
def test_files_follow_the_same_rules_as_the_rest_api(load, tmp_path, row, message):
    header = "source,destination,function,bandwidth,duration,source_ip,config"
    (tmp_path / "in").write_text(f"{header}\nann,7,nat,1,1,,\n{row}\n")
    with pytest.raises(InputError, match=re.escape(message)):
        load_requests(tmp_path / "in", WITH_HOSTS)
