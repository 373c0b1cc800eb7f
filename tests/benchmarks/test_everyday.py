import pytest

from benchmarks.suites.everyday import MODELS


@pytest.mark.parametrize("name", MODELS)
def test_each_model_agrees_with_its_reformulation_by_hand(name):
    model = MODELS[name]
    if model.solver == "SCIP":
        pytest.importorskip("pyscipopt")
    value, gap = model(model.quick, 0).solve_modelled()
    assert gap <= 1e-6 and value == pytest.approx(model(model.quick, 0).solve_by_hand(), rel=1e-5)
