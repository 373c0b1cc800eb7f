"""Ready-made inventory models, and stock plans from tables of demand."""

from dro.inventory.backtests import Backtest, backtest, rolling_backtest
from dro.inventory.benefit import largest_pooling_benefit, pooling_benefit
from dro.inventory.forecasts import weekday_forecast
from dro.inventory.network import NestedFulfillment
from dro.inventory.newsvendor import NewsvendorOrder, newsvendor
from dro.inventory.omnichannel import omnichannel_cost
from dro.inventory.plans import Plan, plan_stock
from dro.inventory.pooling_comparison import PoolingComparison, compare_pooling
from dro.inventory.products import ProductPlans, plan_products
from dro.inventory.two_location import two_location_cost, two_period_cost

__all__ = [
    "Backtest",
    "NestedFulfillment",
    "NewsvendorOrder",
    "Plan",
    "PoolingComparison",
    "ProductPlans",
    "backtest",
    "compare_pooling",
    "largest_pooling_benefit",
    "newsvendor",
    "omnichannel_cost",
    "plan_products",
    "plan_stock",
    "pooling_benefit",
    "rolling_backtest",
    "two_location_cost",
    "two_period_cost",
    "weekday_forecast",
]
