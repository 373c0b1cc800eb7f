"""Facts that hold at every outcome."""
