"""A forecast that needs nothing but the table of demand."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dro import inputs, observations
from dro.errors import InputError
from dro.inventory._history import calendar, row_labels

WEEK = 7


def weekday_forecast(demand: Any, weeks: int = 8, *, ahead: int = 0) -> pd.DataFrame:
    """For each day, the mean demand on the same weekday in the weeks before it.

    Weeks go by the calendar, so a day that is missing from the table shifts nothing. It is left out of the mean.

    Parameters
    ----------
    demand : DataFrame, Series or array_like
        A row per day, with dates as its index. The rows of an array, or under pandas' default index, are
        consecutive days.
    weeks : int
        How many weeks to look back. Early days use the weeks that there are.
    ahead : int
        Add rows for this many days after the last, up to 7.

    Returns
    -------
    DataFrame
        The rows and columns of ``demand``, and then the days ahead. A day with no earlier weekday to go by, as in the
        first week, is blank.

    Examples
    --------
    >>> sales = pd.DataFrame({"north": [10, 10, 10, 10, 10, 40, 0] * 2}, pd.date_range("2024-01-01", periods=14))
    >>> sales.loc["2024-01-08"] = 14
    >>> dro.inventory.weekday_forecast(sales, ahead=1).tail(3)
                north
    2024-01-13   40.0
    2024-01-14    0.0
    2024-01-15   12.0
    """
    values, _, columns = observations.samples(demand, "demand")
    weeks, ahead = inputs.count(weeks, "weeks"), inputs.count(ahead, "ahead", at_least=0)
    if ahead > WEEK:
        raise InputError(f"ahead must be at most {WEEK} days, but is {ahead}.")
    rows = row_labels(demand)
    known, rows = _days(pd.RangeIndex(len(values)) if rows is None else rows, ahead)
    wanted = np.append(known, known.max() + np.arange(1, ahead + 1))
    total, count = np.zeros((len(wanted), values.shape[1])), np.zeros((len(wanted), 1))
    for week in range(1, min(weeks, np.ptp(wanted) // WEEK) + 1):
        earlier = known.get_indexer(wanted - WEEK * week)
        total[earlier >= 0] += values[earlier[earlier >= 0]]
        count[earlier >= 0] += 1
    return pd.DataFrame(total / np.where(count > 0, count, np.nan), rows, columns)


def _days(rows: pd.Index, ahead: int) -> tuple[pd.Index, pd.Index]:
    """The number of each row's day, and the rows' labels followed by those of the days ahead."""
    if rows.dtype.kind in "iu" and (np.diff(rows) == 1).all():
        return pd.RangeIndex(len(rows)), pd.RangeIndex(rows[0], rows[-1] + ahead + 1, name=rows.name)
    times = calendar(rows)
    if times is None or times.hasnans:
        raise InputError(
            "demand must have a date for each row as its index, to tell the weekdays. Convert the index with "
            "pd.to_datetime. If the rows are consecutive days, pass demand.reset_index(drop=True)."
        )
    days = pd.Index(times.to_numpy().astype("datetime64[D]").astype(np.int64))
    if days.has_duplicates:
        raise InputError(
            f"demand has several rows for {times[days.duplicated()][0]:%Y-%m-%d}. Add them up to one row a day."
        )
    later = pd.date_range(times.max(), periods=ahead + 1, name=rows.name)[1:]
    if isinstance(rows, pd.PeriodIndex):
        later = later.to_period("D")
    elif isinstance(rows, pd.DatetimeIndex):
        later = later.tz_localize(rows.tz, nonexistent="shift_forward", ambiguous=np.ones(ahead, dtype=bool))
    else:
        later = (
            later.strftime("%Y-%m-%d") if isinstance(rows[0], str) else pd.Index(later.date, name=rows.name)
        )
    return days, rows.append(later) if ahead else rows
