"""Tune a lasso on scikit-learn's diabetes data, with no lasso solver.

The tuner leads: it sets the penalty. The fit follows, and is stated as `Terms`, so the solver knows that its objective
has a kink where a weight is zero. Needs scikit-learn (the extra `sklearn`) for the data.
"""

import numpy as np
from sklearn.datasets import load_diabetes

from bilevel_dfo import Terms, minimize_bilevel

DATA = load_diabetes()
TRAIN, TEST = np.split(np.random.default_rng(0).permutation(len(DATA.target)), [len(DATA.target) // 2])
LOG_PENALTY = [(-8, 0)]

# Centred on the training rows, which takes care of the intercept.
FEATURES, TARGET = ((v - v[TRAIN].mean(axis=0)) / v[TRAIN].std(axis=0) for v in (DATA.data, DATA.target))


def misses(weights, rows):
    return (FEATURES[rows] @ weights - TARGET[rows]) / np.sqrt(len(rows))


def training_loss(log_penalty, weights):
    """The objective of scikit-learn's `Lasso`."""
    return Terms(squares=misses(weights, TRAIN) / np.sqrt(2), absolute=np.exp(log_penalty) * weights)


def validation_error(log_penalty, weights):
    return Terms(squares=misses(weights, TEST))


def main():
    res = minimize_bilevel(validation_error, training_loss, [-2.0], np.zeros(10), bounds=LOG_PENALTY)
    kept = [name for name, weight in zip(DATA.feature_names, res.xl) if abs(weight) > 1e-8]
    print(f"The penalty {np.exp(res.x[0]):.4g} keeps {', '.join(kept)}. The validation error is {res.fun:.6f}.")
    print(f"{res.message} {res.nfev + res.nfev_l} calls.")
    return res


if __name__ == "__main__":
    main()
