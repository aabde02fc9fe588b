"""Tune a logistic regression on scikit-learn's breast cancer data, with one penalty for each kind of feature.

The tuner leads: it sets the penalties. The fit follows, by scikit-learn's own solver. It returns the coefficients, so
the tuner learns from each fit how all of them move, and needs few fits. Needs scikit-learn (the extra `sklearn`).
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import scale

from bilevel_dfo import LowerSolver, minimize_bilevel

KINDS = ["mean", "standard error", "worst"]  # of ten measurements of a tumour's cells
PENALTIES = [(1e-2, 1e2)] * len(KINDS)

FEATURES, LABELS = load_breast_cancer(return_X_y=True)
FEATURES = scale(FEATURES)
FOLDS = list(StratifiedKFold(3, shuffle=True, random_state=0).split(FEATURES, LABELS))


def fit(penalties, x0=None, tol=1e-12):
    """The coefficients and the intercept for each fold. A feature that is scaled down is penalised more."""
    shrink, fitted = np.append(np.repeat(penalties**-0.5, 10), 1), []
    for fold, (train, _) in enumerate(FOLDS):
        model = LogisticRegression(solver="newton-cholesky", tol=tol, warm_start=True)
        if x0 is not None:
            start = x0.reshape(len(FOLDS), -1)[fold] / shrink
            model.coef_, model.intercept_ = start[None, :-1], start[-1:]
        model.fit(FEATURES[train] * shrink[:-1], LABELS[train])
        fitted.append(np.append(model.coef_, model.intercept_) * shrink)
    return np.concatenate(fitted)


def validation_loss(penalties, fitted):
    """The log loss on the rows that each fit did not see."""
    loss = 0.0
    for (_, test), coefficients in zip(FOLDS, fitted.reshape(len(FOLDS), -1)):
        margins = (2 * LABELS[test] - 1) * (FEATURES[test] @ coefficients[:-1] + coefficients[-1])
        loss += np.logaddexp(0, -margins).sum()
    return loss / len(LABELS)


def main():
    start, follower = np.ones(len(KINDS)), LowerSolver(fit, warm_start=True, tol=(1e-4, 1e-10))
    res = minimize_bilevel(validation_loss, follower, start, bounds=PENALTIES, log_scale=True)
    print("Penalties:", ", ".join(f"{x:.3g} on the {kind}" for kind, x in zip(KINDS, res.x)))
    print(f"The validation loss falls from {validation_loss(start, fit(start)):.5f} to {res.fun:.5f}.")
    print(f"{res.message} {res.nfev_l} solves.")
    return res


if __name__ == "__main__":
    main()
