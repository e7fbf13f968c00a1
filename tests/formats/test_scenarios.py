import re
from contextlib import suppress

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.damage import damaged
from tests.formats.samples import SCENARIO
from tests.support import ROOT, make_scenario
from tollway.errors import InputError
from tollway.formats import scenarios, yaml_json
from tollway.formats.files import atomic_writer, write_atomically
from tollway.formats.numerals import as_number
from tollway.formats.requests import load_requests
from tollway.formats.scenarios import load_scenario, save_scenario
from tollway.topology.inventory import complete
from tollway.topology.scenario import Scenario


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "net").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path / "net")

    return load


def test_the_place_of_a_value_decides_its_type(load):
    scenario = load(SCENARIO)
    assert scenario.switches[2].name == "010"
    assert scenario.links[0].capacity == 1000
    assert scenario.functions[0].migratable is False
    nat = scenario.datacenters[0].functions["nat"]
    assert (nat.instantiation_cost, nat.preinstalled) == (10, 3)


@pytest.mark.parametrize("name", ["no", "1e3", "null", "~", "0x1F", "1.10", "2024-01-02", ".inf"])
def test_names_stay_names(load, name):
    assert load(SCENARIO.replace("010", name)).datacenters[0].switch == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, line_end, caplog):
    assert load(SCENARIO.replace("\n", line_end).encode(encoding)) == load(SCENARIO)
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_pasted_text_with_other_spaces_and_accents(load):
    pasted = SCENARIO.replace("[Zürich, New ", "[Zu\u0308rich, New\xa0")
    assert load(pasted.replace("    switch: ", "\xa0\xa0  switch:\xa0")) == load(SCENARIO)


@settings(max_examples=40)
@given(
    name=st.text(min_size=1, max_size=12) | st.sampled_from(["no", "08", "1e3", "<<", "a: b", "ſ"]),  # noqa: RUF001
    cost=st.floats(0, 1e15),
    suffix=st.sampled_from([".yaml", ".json"]),
)
def test_saved_scenarios_come_back_the_same_for_any_reader(tmp_path, name, cost, suffix):
    function = name.replace(">", "") or "f"
    scenario = make_scenario([(name, "other switch", {"cost": cost})], [name], {function: 1.0})
    save_scenario(scenario, path := tmp_path / f"net{suffix}")
    assert load_scenario(path) == scenario
    if suffix == ".yaml":
        plain = yaml.safe_load(path.read_text())
        assert plain["links"] == [{"ends": [name, "other switch"], "cost": cost}]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2\nregions: []", "reads version 1, not '2'"),
        ("version: 1\n", "", "version: is missing"),
        ("link_cost", "link_kost", "datacenters[0]: unknown key 'link_kost'; did you mean 'link_c"),
        ("[Zürich,", "[Zurich,", "links[0].ends: unknown switch 'Zurich'; did you mean 'Zürich'"),
        ("cost: 0.25", "cost: cheap", "links[1].cost: should be a number, not 'cheap'"),
        ("cost: 0.25", "cost: -1", "links[1].cost: should be greater than or equal to 0"),
        ("cost: 0.25", "cost: 1, cost: 2", "line 12: the key 'cost' is given twice"),
        ("capacity: 4000", "capacity: 4,000", "'4,000' could mean 4 or 4000"),
        ("preinstalled: 12", "preinstalled: 1.5", "firewall.preinstalled: should be a whole"),
        ("    switch", "\tswitch", "indent with spaces"),
        ("links:", "---\nlinks:", "line 11: a second document"),
        ("{name: New York}", "&loop [*loop]", "no finished anchor"),
    ],
)
def test_errors_name_the_place_and_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(SCENARIO.replace(old, new))


def test_alias_expansion_and_deep_nesting_are_refused(load):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)]
    with pytest.raises(InputError, match="aliases exceed"):
        load("version: 1\na0: &a0 x\n" + "\n".join(levels))
    for depth in (40, 100_000):
        for start, end in (("version: ", ""), ('{"version": ', "}")):
            with pytest.raises(InputError, match="nested deeper"):
                load(start + "[" * depth + "]" * depth + end)


def test_too_many_switches_are_refused_before_the_rest_is_parsed(load):
    with pytest.raises(InputError, match="switches: more than the limit of 20,000"):
        load("switches:\n" + "- a\n" * 20_001 + "- ]not yaml[")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**32)
    with pytest.raises(InputError, match="larger than the limit of 64 MB"):
        load_scenario(tmp_path / "huge")


@settings(max_examples=300)
@given(damaged(SCENARIO.encode()) | damaged(make_scenario([], ["a"]).model_dump_json().encode()))
def test_damage_raises_only_input_errors(load, data):
    with suppress(InputError):
        assert load(data).switches


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("12,5", None, 12.5),
        ("0,125", ".?", 0.125),
        ("1 200,50", None, 1200.5),
        ("1.200,50", None, 1200.5),
        ("1,200,000", None, 1200000),
        ("1,200", ".", 1200),
        ("1,200", ",?", 1.2),
        ("1.200", ".?", 1.2),
        (" +1E3 ", None, 1000),
    ],
)
def test_numbers(text, mark, number):
    assert as_number(text, mark) == number


@pytest.mark.parametrize("text", ["1,200", "1,20,0", "12 5", "nan", "inf", "1e999", "0x10", True])
def test_what_is_not_clearly_a_number(text):
    with pytest.raises(InputError):
        as_number(text)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_atomically(tmp_path / "out", "old")
    with pytest.raises(KeyboardInterrupt), atomic_writer(tmp_path / "out") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("out", "old")]


def test_the_manuals_examples_load(load, tmp_path):
    manual = (ROOT / "docs" / "formats.md").read_text()
    scenario = load(re.search(r"```yaml\n(.*?)```", manual, re.S)[1])
    (tmp_path / "requests").write_text(re.search(r"```csv\n(.*?)```", manual, re.S)[1])
    assert load_requests(tmp_path / "requests", scenario).chain.tolist() == [[0, 1], [0, -1]]
    first, second = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", manual, re.S))
    assert load(yaml.safe_dump(first | second)).switches[1].dpid == 0xA2


OWN_NETWORK = """\
version: 1
prices: {compute: 2, bandwidth: 1}
functions: [{name: ids, size: 1}, {name: filter, size: 1}]
switches:
  - {name: a, dpid: 0xa1}
  - {name: b, dpid: 00:00:00:00:00:00:01:10}
  - {name: c, dpid: 18446744073709551615}
links: [{ends: [a, b], cost: 0.1, ports: [47, 31]}]
hosts:
  - {name: ann, switch: a, port: 10, ip: 172.20.5.11, mac: 12:11:22:33:44:55}
  - {name: bob, switch: a, ip: 10.0.0.1, prefixes: [192.0.2.0/24]}
datacenters:
  - name: lab
    switch: b
    link_cost: 0
    capacity: 9
    functions:
      ids: {processing_cost: 1, instantiation_cost: 5, attach: {mode: wire, ports: [20, 21]}}
      filter:
        processing_cost: 1
        instantiation_cost: 5
        attach: {mode: router, ports: [22], mac: 02:11:22:33:44:55}
"""


@pytest.mark.parametrize("name", ["net.yaml", "net.json"])
def test_ids_ports_and_addresses_keep_every_digit(load, tmp_path, name):
    scenario = load(OWN_NETWORK)
    assert [switch.dpid for switch in scenario.switches] == [161, 0x110, 2**64 - 1]
    assert scenario.hosts[0].mac == "12:11:22:33:44:55"
    for each in (scenario, complete(scenario), scenario.model_copy(update={"hosts": ()})):
        save_scenario(each, tmp_path / name)
        assert load_scenario(tmp_path / name) == each
        assert Scenario.model_validate(yaml.safe_load((tmp_path / name).read_text())) == each


def test_an_id_that_may_be_decimal_or_hexadecimal_is_refused(load):
    with pytest.raises(InputError, match=r"switches\[0\].dpid: should be a number, or hexadec"):
        load(OWN_NETWORK.replace("0xa1", "0000000000000010"))


@pytest.mark.parametrize("name", ["net.yaml", "net.json"])
def test_a_scenario_is_written_only_if_it_can_be_read_back(load, tmp_path, monkeypatch, name):
    scenario, written = load(OWN_NETWORK), 0
    for most in range(40, 200, 4):
        for module in (scenarios, yaml_json):
            monkeypatch.setattr(module, "MAX_VALUES", most)
        monkeypatch.setattr(yaml_json.parse_json, "__defaults__", (1, most))
        try:
            save_scenario(scenario, tmp_path / name)
        except InputError as error:
            assert "cannot be read back" in str(error)
        else:
            written += load_scenario(tmp_path / name) == scenario
    assert 0 < written < 40
