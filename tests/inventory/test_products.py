import os
import pickle
import threading

import joblib
import pandas as pd
import pytest

import dro
from dro.inventory import plan_products, plan_stock


@pytest.fixture
def demands(sales):
    return {"rye": sales, "bad": sales.assign(a="none"), "spelt": 2 * sales}


def check(outcome, towns, sales):
    expected = plan_stock(sales, towns, 1, 5)
    assert list(outcome.plans) == ["rye", "spelt"]
    assert outcome.plans["spelt"].guarantee == pytest.approx(2 * expected.guarantee, rel=1e-6)
    pd.testing.assert_series_equal(outcome.stock["rye"], expected.stock, check_names=False, atol=1e-3)
    assert outcome.errors["bad"].startswith("InputError: demand must hold real numbers")
    assert outcome.stock["bad"].isna().all()


def test_a_bad_product_loses_no_other(towns, sales, demands, capsys):
    outcome = plan_products(demands, towns, 1, 5, n_jobs=1)
    check(pickle.loads(pickle.dumps(outcome)), towns, sales)
    assert not capsys.readouterr().err
    assert "2 planned, 1 failed\n'bad' failed with InputError" in repr(outcome)
    assert outcome.summary["status"].to_dict() == {"rye": "optimal", "spelt": "optimal", "bad": "failed"}
    assert "spelt" in outcome._repr_html_()


def test_costs_by_product(towns, sales, demands):
    outcome = plan_products(
        demands, towns, {"rye": 2}, pd.Series({"rye": 7, "spelt": 5}), n_jobs=1, progress=False
    )
    assert outcome.plans["rye"].guarantee == pytest.approx(plan_stock(sales, towns, 2, 7).guarantee)
    assert outcome.errors["spelt"] == "InputError: holding has no entry for this product."


def test_workers_outlast_a_job_that_cannot_be_sent(towns, sales, demands):
    outcome = plan_products({"lock": threading.Lock(), **demands}, towns, 1, 5, n_jobs=2, progress=False)
    check(outcome, towns, sales)
    assert "pickle" in outcome.errors["lock"]


def test_a_worker_that_dies_loses_one_product(towns, sales):
    class Fatal:
        def __array__(self, dtype=None, copy=None):
            os._exit(1)

    outcome = plan_products({"fatal": Fatal(), "rye": sales}, towns, 1, 5, n_jobs=2, progress=False)
    assert list(outcome.plans) == ["rye"]
    assert outcome.errors["fatal"].startswith("TerminatedWorkerError")


def test_a_dask_cluster_does_the_work(towns, sales, demands):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "dashboard_address": None}
    # The scheduler serves its status even with the dashboard off, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        outcome = plan_products(demands, towns, 1, 5, progress=False)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    check(outcome, towns, sales)
    assert sum(executed.values()) >= 3


def test_bad_arguments_are_named(towns, sales):
    with pytest.raises(dro.InputError, match="demands must be a mapping"):
        plan_products(sales, towns, 1, 5)
    with pytest.raises(dro.InputError, match="n_jobs"):
        plan_products({}, towns, 1, 5, n_jobs=0)
    assert repr(plan_products({}, towns, 1, 5, progress=False)).startswith("ProductPlans: 0 planned")
    with pytest.raises(dro.InputError, match="`nonnegative`"):
        plan_products({"rye": sales}, towns, 1, 5, nonneg=True)


def test_a_warning_about_a_table_names_its_product(sales):
    table = sales.assign(all=sales.sum(axis=1))
    with pytest.warns(dro.DataWarning, match="Product 'rye': .*column 'all' is the total"):
        plan_products({"rye": table}, dro.NestedFulfillment.flat(4, 1), 1, 5, n_jobs=1, progress=False)
