import datetime as dt

import pytest
from apache_beam.utils.timestamp import Duration, Timestamp

import beam_partition as bp
from beam_partition.graph.stream.calendar import Calendar

NEW_YEAR = 1_735_689_600
PARIS = dt.timezone(dt.timedelta(hours=1))


@pytest.mark.parametrize(
    "start", [NEW_YEAR, Timestamp(NEW_YEAR), dt.datetime(2025, 1, 1, 1, tzinfo=PARIS), "2025-01-01T00:00:00Z"]
)
@pytest.mark.parametrize("every", [60, 60.0, dt.timedelta(minutes=1), Duration(60)])
def test_a_period_includes_its_start_and_not_its_end(start, every):
    calendar = Calendar.of(start, every, first_period=1, periods=3)
    times = [Timestamp(NEW_YEAR + offset) for offset in (-999, 0, 59.9999, 60, 180)]
    assert list(map(calendar.period_at, times)) == [1, 1, 1, 2, 4]
    assert calendar.last_instant(1).micros == (NEW_YEAR + 60) * 10**6 - 1000


@pytest.mark.parametrize("start", [dt.datetime(2025, 1, 1), dt.date(2025, 1, 1), "2025-01-01"])
def test_a_start_with_no_zone_is_in_utc_with_a_warning(start):
    with pytest.warns(bp.InputWarning, match="UTC"):
        assert Calendar.of(start, 60, 1, 3).start == NEW_YEAR * 10**6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("01/02/2025", 60, 1), "start must be"),
        ((None, 60, 1), "start must be"),
        ((NEW_YEAR * 1000, 60, 1), "a number is of seconds"),
        ((0, 0, 1), "every must be"),
        ((0, dt.timedelta(days=-1), 1), "every must be"),
        ((0, 1.0001, 1), "every must be"),
        ((0, "1 day", 1), "every must be"),
        ((0, 60, 4), "first_period must be a whole number from 1 to 3"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Calendar.of(*arguments, periods=3)
