import pytest

import dro

NETWORK = dro.NestedFulfillment.flat(2, 1)
TERM = dro.sup_expectation(dro.RandomVariable(dro.Box(0, 1)))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("timelimit", "time_limit"), ("timeout", "time_limit"), ("tolerance", "tol"), ("Solver", "solver")],
)
def test_a_misspelt_option_gets_the_nearest(typed, meant):
    with pytest.raises(dro.InputError, match=f"`{typed}`. Did you mean `{meant}`"):
        dro.evaluate(TERM, **{typed: 1})


def test_a_callers_own_keywords_are_offered():
    with pytest.raises(dro.InputError, match="`nonnegative`"):
        dro.inventory.plan_stock([[1, 2], [4, 3]], NETWORK, 1, 4, nonneg=True)
    with pytest.raises(dro.InputError, match="`pooled`"):
        dro.inventory.newsvendor(dro.MeanCovariance(5, 1), 3, 1, pool=False)
    with pytest.raises(dro.InputError, match="`folds`"):
        dro.select_radius(print, [1, 5, 2], [0], n_folds=2, solver="SCIP")
    with pytest.raises(dro.InputError, match="Choose from method, solver"):
        dro.evaluate(TERM, xyz=1)


@pytest.mark.parametrize(
    "options", [{"max_iter": 99}, {"solver": "SCS", "eps_abs": 1e-8}, {"solver": "HIGHS", "presolve": "off"}]
)
def test_a_solvers_options_pass(options):
    assert dro.evaluate(TERM, **options).value == pytest.approx(1)
