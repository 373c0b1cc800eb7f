import pytest

import dro


def test_the_bakery_has_a_row_per_day_and_a_column_per_store():
    demand = dro.datasets.load_bakery()
    assert demand.shape == (1215, 35)
    assert demand.loc["2016-01-02", "store_2"] == 254
    assert list(demand.columns[demand[:"2017"].sum() == 0]) == ["store_5", "store_22"]
    assert dro.datasets.load_bakery(109).iloc[0, 0] == 35


def test_an_unknown_product_lists_the_known_ones():
    with pytest.raises(dro.InputError, match="101, 109, 110"):
        dro.datasets.load_bakery(7)
