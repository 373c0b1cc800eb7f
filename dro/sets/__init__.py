"""Ambiguity sets, a file each. A set describes itself as facts, and never solves."""
