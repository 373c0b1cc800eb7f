"""Stochastic dual dynamic programming, for `Stagewise` sets."""
