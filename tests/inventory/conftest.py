import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dro


@pytest.fixture(scope="session")
def transportation():
    """The least cost of shipments, leftovers and lost sales, from a linear program over every arc."""

    def least_cost(costs, stock, demand, holding, penalty):
        size = len(stock)
        sends, receives = np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))
        net = np.ravel(costs) - holding - penalty
        answer = linprog(net, np.vstack([sends, receives]), np.concatenate([stock, demand]))
        return answer.fun + holding * np.sum(stock) + penalty * np.sum(demand)

    return least_cost


@pytest.fixture
def towns():
    """Three named locations, of which a and c are close."""
    levels = [[["a", "c"], ["b"]], [["a", "b", "c"]]]
    return dro.NestedFulfillment(levels, [[1.0, 0.5], [2.5]], pd.Series({"a": 0.2, "b": 0.5, "c": 0.8}))


@pytest.fixture
def sales():
    """Sixty days of demand at the towns, with the columns in another order."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=60)
    return pd.DataFrame(rng.gamma(6, [20, 3, 8], (60, 3)).round(), days, ["b", "c", "a"])
