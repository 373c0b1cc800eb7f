"""The one dual reformulation, and the worst case read from its multipliers."""
