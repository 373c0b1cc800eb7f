"""Chance constraints and values-at-risk around samples, by a search over the samples that may fail."""
