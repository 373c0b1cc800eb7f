import runpy
from pathlib import Path

import pytest


def test_the_demo_on_a_few_stores(capsys):
    main = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bakery.py"))["main"]
    report = main(["--stores", "4"])
    printed = capsys.readouterr().out
    assert report.summary.loc["robust pooled", "fitted cost"] < report.plan.lower
    assert report.plan.stock["store_5"] == pytest.approx(0, abs=0.05)
    assert f"at most {report.plan.guarantee:.1f} a day" in printed
    assert "costs are assumed" in printed
    assert "No demand in 2016-2017 at store_5" in printed
    assert "Backtest on 485 held-out days" in printed
