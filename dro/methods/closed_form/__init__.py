"""Models that a formula solves."""
