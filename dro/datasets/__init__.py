"""Real demand data."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from dro.errors import InputError

__all__ = ["load_bakery"]


def load_bakery(product: int = 101) -> pd.DataFrame:
    """Daily demand at 35 stores of one bakery, from 2016-01-02 to 2019-04-30.

    It is the ``bakery`` data set of the ddop package 0.7.6, by Andreas Philippi and the ddop developers,
    under the BSD licence that ships beside it. It holds no costs and no coordinates. ``store_5`` and
    ``store_22`` sell none of product 101 in 2016-2017.

    Parameters
    ----------
    product : {101, 109, 110}

    Returns
    -------
    DataFrame
        A row per date and a column per store.

    Examples
    --------
    >>> dro.datasets.load_bakery().shape
    (1215, 35)
    """
    with files(__package__).joinpath("bakery.csv").open() as source:
        table = pd.read_csv(source, parse_dates=["date"], index_col="date")
    products = table.pop("product")
    if product not in (known := products.unique().tolist()):
        raise InputError(f"product must be one of {known}, but is {product!r}.")
    return table[(products == product).to_numpy()].rename_axis(columns="store")
