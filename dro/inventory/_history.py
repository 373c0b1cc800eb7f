"""Tables of demand and of its forecasts, checked and put side by side."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dro import inputs, matching, observations
from dro._typing import Array
from dro.errors import InputError
from dro.inventory.network import NestedFulfillment


@dataclass(frozen=True, eq=False)
class History:
    """The ``errors`` of the forecast on past ``rows``, and the forecast for the ``day`` that is planned.

    With no forecast, that day's is zero and the errors are the demand.
    """

    rows: pd.Index
    errors: Array
    day: Array
    has_forecast: bool
    average_day: Array

    @classmethod
    def of(cls, demand: pd.DataFrame, forecast: pd.DataFrame | None, day: Array | None = None) -> History:
        """Days with a blank forecast are left out. By default, the day that is planned is their average."""
        if forecast is None:
            zeros = np.zeros(demand.shape[1])
            return cls(demand.index, demand.to_numpy(), zeros, False, zeros)
        is_known = forecast.notna().all(axis=1).to_numpy()
        if not is_known.any():
            raise InputError(
                f"forecast is blank on every day from {demand.index[0]} to {demand.index[-1]}, so its errors are "
                "unknown. Plan from more days, or from later ones."
            )
        known = forecast.to_numpy()[is_known]
        errors, average = demand.to_numpy()[is_known] - known, known.mean(axis=0)
        return cls(demand.index[is_known], errors, average if day is None else day, True, average)


def read_demand(
    demand: Any, name: str, network: NestedFulfillment, labels: pd.Index | None = None
) -> pd.DataFrame:
    """A checked table with a labelled column per location: in the order of ``labels``, or else its own."""
    if not isinstance(network, NestedFulfillment):
        raise InputError(
            f"network must be a NestedFulfillment, not a {type(network).__name__}. "
            "For one transfer cost, use NestedFulfillment.flat(demand.columns, transfer_cost)."
        )
    values, _, own = observations.samples(demand, name)
    expected = network.names if labels is None else labels
    if own is not None and expected is not None:
        matching.alignment(own, expected, name)
    if values.shape[1] != network.size:
        raise InputError(
            f"{name} must have a column for each of the network's {network.size} locations, "
            f"but has shape {values.shape}."
        )
    table = pd.DataFrame(values, row_labels(demand), expected if own is None else own)
    if values.min() < 0:
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{name} must not be negative, but is {values[row, column]:g} in row {table.index[row]}, "
            f"column {table.columns[column]}. If that stands for returns, clip it at zero."
        )
    return table if labels is None else table.reindex(columns=labels)


def row_labels(table: Any) -> pd.Index | None:
    return table.index if isinstance(table, pd.DataFrame | pd.Series) else None


def read_forecast(forecast: Any, demand: pd.DataFrame, by_label: bool) -> pd.DataFrame:
    """The forecasts in the rows and columns of ``demand``. A day that has none is a blank row."""
    if callable(forecast):
        raise InputError(
            "forecast must be a table, not a function. For example, pass weekday_forecast(demand)."
        )
    by_label, forecast = by_label and row_labels(forecast) is not None, inputs.with_labels(forecast)
    has_columns = isinstance(forecast, pd.DataFrame)
    if row_labels(forecast) is None:
        try:
            forecast = pd.DataFrame(forecast)
        except ValueError as error:
            raise InputError(
                "forecast must be a table with a row per day and a column per location."
            ) from error
    forecast = pd.DataFrame(forecast)
    if by_label and not matching.same_labels(forecast.index, demand.index):
        rows = matching.positions(matching.labels_of(forecast.index, "forecast"), demand.index)
        if (rows < 0).any():
            raise InputError(
                f"forecast has no row {demand.index[np.argmax(rows < 0)]!r}. Label its rows as those of the demand, "
                "and leave blank a day that had no forecast: forecast.reindex(demand.index)."
            )
        forecast = forecast.iloc[rows]
    if forecast.shape != demand.shape:
        raise InputError(f"forecast has shape {forecast.shape}, but the demand has {demand.shape}.")
    is_known = forecast.notna().any(axis=1).to_numpy()
    values = np.full(demand.shape, np.nan)
    values[is_known] = inputs.array(forecast[is_known], "forecast")
    if has_columns:
        values = values[:, matching.alignment(forecast.columns, demand.columns, "forecast")]
    return pd.DataFrame(values, demand.index, demand.columns)


def by_location(
    value: Any, name: str, locations: pd.Index, infinite: bool = False, positive: bool = False
) -> Array:
    """A number that is not negative for each location, from one for all or one each."""
    values = inputs.vector_like(value, name, (len(locations),), locations, infinite)[0]
    if (least := values.min()) < 0 or (positive and least == 0):
        where = f" at {locations[np.argmin(values)]!r}" if values.max() > least else ""
        raise InputError(f"{name} must be {'above' if positive else 'at least'} 0, but is {least:g}{where}.")
    return values


def calendar(rows: pd.Index) -> pd.DatetimeIndex | None:
    """The rows' local times, if they are labelled by dates or by text such as 2024-01-31."""
    if isinstance(rows, pd.PeriodIndex):
        return rows.to_timestamp()
    if isinstance(rows, pd.DatetimeIndex):
        return rows.tz_localize(None)
    if not all(isinstance(label, str | datetime.date) for label in rows):
        return None
    try:
        return pd.to_datetime(rows, format="ISO8601").tz_localize(None)
    except ValueError:
        return None
