import pytest
from hypothesis import given
from hypothesis import strategies as st

from tollway.topology.clock import LAST_TIME, SlotClock, format_time, parse_length, parse_time

TIMES = st.integers(0, 10**13)


@given(TIMES, st.integers(0, 10**6), st.sampled_from([0.1, 1, 7, 3600]), TIMES)
def test_each_time_is_in_one_slot(began, slot, seconds, time):
    clock = SlotClock.beginning(began, slot, seconds)
    assert clock.slot_at(began) == slot and clock.epoch % (seconds * 1000) == 0
    assert clock.start_of(clock.slot_at(time)) <= time < clock.start_of(clock.slot_at(time) + 1)
    end = slot + clock.slots_until(time, slot)
    assert clock.start_of(end - 1) < time <= clock.start_of(end)


@given(st.integers(0, LAST_TIME))
def test_a_written_time_is_read_back(time):
    assert parse_time(format_time(time)) == time


@pytest.mark.parametrize(
    "text", ["2030-01-01t08:00:00z", "2030-01-01 09:00+01:00", "2030-01-01T02:30:00.000999-05:30"]
)
def test_spellings_of_one_time(text):
    assert format_time(parse_time(text)) == "2030-01-01T08:00:00.000Z"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2030-01-01T09:00:00", "no time zone; write 2030-01-01T09:00:00Z"),
        ("2030-01-01", "no time zone; write 2030-01-01T00:00:00Z"),
        ("2030-02-30T09:00:00Z", "is not a time: day"),
        ("2030-01-01T09:00:00+25:00", "is not a time"),
        ("0001-01-01T00:00:00+01:00", "1970 to 9999"),
        ("9999-12-31T23:59:59-01:00", "1970 to 9999"),
        ("tomorrow", "should be a time such as"),
        ("1893456000", "should be a time such as"),
    ],
)
def test_a_bad_time_has_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_time(text)


def test_lengths_of_time():
    lengths = {"2h": 7200, "1.5h": 5400, "1h 30m": 5400, "1w1d": 691_200, "20s": 20}
    assert {text: parse_length(text) / 1000 for text in lengths} == lengths
    assert not any(map(parse_length, ["", "0s", "-1h", "2", "h", "2M", "1m1h", "9" * 99 + "s"]))
