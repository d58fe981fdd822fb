"""The families as SciPy has them, from each row's size and linear predictor, and the dispersion."""

import numpy as np
from scipy import stats
from scipy.special import expit

IN_SCIPY = {
    "gaussian": lambda size, eta, d: stats.norm(eta, np.sqrt(d / size)),
    "poisson": lambda size, eta, d: stats.poisson(size * np.exp(eta)),
    "binomial": lambda size, eta, d: stats.binom(size, expit(eta)),
    "negative_binomial": lambda size, eta, d: stats.nbinom(1 / d, 1 / (1 + d * size * np.exp(eta))),
    "beta_binomial": lambda size, eta, d: stats.betabinom(size, expit(eta) / d, expit(-eta) / d),
}
