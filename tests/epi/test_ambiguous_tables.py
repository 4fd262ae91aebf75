"""Tables that could be read two ways are refused by their row, and sound ones like them are not."""

import numpy as np
import pandas as pd
import pytest
from outbreaks import day, frame

from hsgp_jax import epi
from hsgp_jax.reporting._warnings import DataWarning

G = [0, 0.2, 0.3, 0.3, 0.2]
# Weekly deaths from cholera in England from 21 May 1849, and weekly measles cases in Germany.
CHOLERA = np.array([88, 187, 426, 501, 475, 648, 822, 1535, 2202, 2164, 2565, 2959, 4092])
MEASLES = np.array([1, 2, 3, 6, 7, 17, 20, 20, 30, 37, 44, 71])


def read_rt(dates, values=50, **options):
    """Read a table as `estimate_rt` does. A bad horizon, which is checked next, spares the fit."""
    data = pd.DataFrame({"date": dates, "confirm": values})
    with pytest.raises(ValueError) as caught:
        epi.estimate_rt(data, G, horizon=999, **options)
    if "horizon" not in str(caught.value):
        raise caught.value


def read_nowcast(data, max_delay, **options):
    """Likewise for `nowcast`, with a bad formula."""
    with pytest.raises(ValueError) as caught:
        epi.nowcast(data, max_delay, growth="~ 0", **options)
    if "has no term" not in str(caught.value):
        raise caught.value


WEEKDAYS = np.flatnonzero(np.arange(40) % 7 < 5)


@pytest.mark.parametrize(
    "dates, row",
    [
        (np.r_[:30, 39], 30),
        (np.r_[:12, 37, 13:30], 12),
        (np.r_[-9, :30], 0),
        (np.r_[WEEKDAYS, 50], 30),
        (7 * np.r_[:12, 15], 12),
    ],
)
def test_a_date_far_off_the_rhythm_is_refused(dates, row):
    with pytest.raises(ValueError, match=f"in row {row}: .* may be mistyped"):
        read_rt(dates)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "dates, rows",
    [
        (np.r_[:30, 61, 31:60], [30]),
        (np.r_[:55, 420:425], [55, 59]),
        (np.r_[400:460, 94:99], [60, 64]),
        (np.r_[7 * np.arange(20), 365 + 7 * np.arange(20, 23)], [20, 22]),
    ],
)
def test_rows_that_leap_out_of_their_order_are_refused(dates, rows, direction):
    row = rows[0] if direction == 1 else len(dates) - 1 - rows[-1]
    with pytest.raises(ValueError, match=f"in row {row}: .* may be mistyped"):
        read_rt(dates[::direction])


def test_sound_rows_out_of_order_pass(rng):
    read_rt(np.r_[:20, 21:60, 20])
    read_rt(np.r_[30:60, :30])
    read_rt(np.r_[:100, 465:565])
    read_rt(rng.permutation(60))


@pytest.mark.slow
def test_weekly_totals_among_blank_days_are_those_of_a_weekly_table(rng):
    totals = np.where(np.arange(70) % 7 == 6, rng.poisson(700, 70), np.nan)
    data = pd.DataFrame({"date": np.arange(70), "confirm": totals})
    with pytest.warns(DataWarning, match="total of the 7 days"):
        tables = [epi.estimate_rt(each, G).reports() for each in (data, data.dropna())]
    pd.testing.assert_frame_equal(*tables)
    assert 90 < tables[0]["median"].median() < 110


def test_a_typed_fifth_on_day_zero_is_refused():
    with pytest.raises(ValueError, match="20% on day 0"):
        epi.estimate_rt({"date": np.arange(30), "confirm": np.full(30, 50)}, [0.2, 0.4, 0.3, 0.1])


def test_a_gap_that_a_holiday_could_explain_is_only_named():
    with pytest.warns(DataWarning, match="in row 30: that is at least 5 days after"):
        read_rt(np.r_[:30, 34])


def test_gaps_that_suit_their_table_pass():
    read_rt(np.r_[WEEKDAYS, 42])
    read_rt([0, 1, 4, 9, 10, 12, 13, 14, 18, 21, 22, 27, 38])
    read_rt(np.r_[:30, 39], np.r_[np.full(30, 50), np.nan])
    read_rt(np.r_[:30, 39], np.r_[np.full(30, 50), 500], total_days="since_last")


@pytest.mark.parametrize("late, total_days", [(1, None), (6, None), (1, 7)])
def test_one_late_date_among_weeks_is_named(late, total_days):
    dates = 7 * np.arange(12)
    dates[5] += late
    with pytest.raises(ValueError, match="in row 5: the other dates keep a step of 7 days"):
        read_rt(dates, total_days=total_days)


@pytest.mark.parametrize("column", ["reference_date", "report_date"])
def test_one_late_date_among_weekly_reports_is_named(column):
    data = frame(np.full((12, 3), 20), step=7)
    read_nowcast(data, 14)
    data.loc[16, column] += pd.Timedelta(days=1)
    with pytest.raises(ValueError, match=f"{column}.* in row 16: .* a step of 7 days"):
        read_nowcast(data, 14)


def test_twelve_weeks_of_totals_are_refused_and_a_real_rise_is_not():
    weeks = 7 * np.arange(12)
    with pytest.raises(ValueError, match="row 0 to row 11, so it looks cumulative"):
        read_rt(weeks, CHOLERA[:12].cumsum(), total_days=7)
    read_rt(weeks, CHOLERA[:12], total_days=7)
    with pytest.warns(DataWarning, match="taken as new cases"):
        read_rt(weeks, MEASLES, total_days=7)
    read_rt(weeks, MEASLES, total_days=7, counts="increments")


def test_a_last_week_of_one_day_is_set_aside_in_a_noisy_rise():
    data = {"date": 7 * np.arange(13), "confirm": np.r_[CHOLERA[:12], CHOLERA[12] // 7]}
    with pytest.warns(DataWarning, match="count of 84 .* set aside. If the last period is not"):
        fit = epi.estimate_rt(data, G, total_days=7)
    assert fit.latest()["median"][0] > 1
    epi.estimate_rt(data | {"confirm": CHOLERA}, G, total_days=7)


def line_list(rng, daily_cases):
    onset = np.repeat(np.arange(30), rng.poisson(daily_cases, 30))
    report = onset + rng.integers(0, 4, len(onset))
    data = pd.DataFrame({"reference_date": map(day, onset), "report_date": map(day, report)})
    return data[report < 30].reset_index(drop=True)


@pytest.mark.parametrize("days", [3, 4])
def test_a_lone_report_some_days_past_the_end_is_refused(rng, days):
    data = line_list(rng, 20)
    data.loc[200, "report_date"] = day(29 + days)
    with pytest.raises(ValueError, match=f"in row 200: .* {days} days after the other dates"):
        read_nowcast(data, 25, counts="linelist")
    read_nowcast(data, 25, counts="linelist", as_of=day(29))


@pytest.mark.parametrize("daily_cases", [0.3, 1, 3])
def test_sparse_line_lists_pass(rng, daily_cases):
    for _ in range(10):
        read_nowcast(line_list(rng, daily_cases), 3, counts="linelist")


def test_a_line_list_gets_its_hint(rng):
    data = line_list(rng, 5)
    with pytest.raises(ValueError, match="no column 'confirm'.*counts=\"linelist\""):
        epi.nowcast(data, 3)
    with pytest.raises(ValueError, match="count the rows of each date"):
        epi.estimate_rt(data, G, date="report_date")
