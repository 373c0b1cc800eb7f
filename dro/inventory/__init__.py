"""Ready-made inventory models, and stock plans from tables of demand."""

from dro.inventory.network import NestedFulfillment

__all__ = [
    "NestedFulfillment",
]
