"""The features of a loss at its variables' current values."""

import numpy as np

from dro.losses import evaluate_at


def feature_values(loss):
    values = [evaluate_at(feature, None, np.zeros((1, 0))).ravel() for feature in loss.features]
    return np.concatenate([[1.0], *values])
