import runpy
from pathlib import Path

import numpy as np

import dro


def test_the_demo_on_a_few_stores(capsys):
    main = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bakery.py"))["main"]
    plan, report = main(["--stores", "4", "--start", "2019-03-01"])
    printed = capsys.readouterr().out
    wednesdays = dro.datasets.load_bakery().iloc[-56::7, :4]
    np.testing.assert_allclose(plan.stock - plan.safety_stock, wednesdays.mean())
    assert "for Wednesday 2019-05-01" in printed and "costs are assumed" in printed
    assert f"at most {plan.guarantee:.1f} on average" in printed
    assert "Backtest on 61 held-out days, fitted 3 times" in printed
    assert f"Cheapest on average: {report.costs.mean().idxmin()}" in printed
