import sys

import pytest

from dro.inventory import _progress, backtest, plan_products, plan_stock, rolling_backtest

CALLS = {
    "plan_stock": lambda sales, *terms, **options: plan_stock(sales, *terms, **options),
    "plan_products": lambda sales, *terms, **options: plan_products(
        {"rye": sales}, *terms, n_jobs=1, **options
    ),
    "backtest": lambda sales, *terms, **options: backtest(sales, sales, *terms, **options),
    "rolling_backtest": lambda *terms, **options: rolling_backtest(
        *terms, start="2024-02-20", window=20, every=10, **options
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("is_terminal", "delay", "wanted"),
    [(True, 0, True), (False, 0, True), (True, 1e6, True), (True, 0, False)],
)
def test_only_a_person_who_waits_sees_it(towns, sales, capsys, monkeypatch, name, is_terminal, delay, wanted):
    monkeypatch.setattr(_progress, "DELAY", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    rounds = []
    CALLS[name](sales, towns, 1, 5, progress=wanted, callback=rounds.append)
    printed = capsys.readouterr()
    assert rounds and not printed.out
    assert f"{name}:" in printed.err if is_terminal and wanted and not delay else not printed.err
