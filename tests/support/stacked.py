"""The joint model as one plain covariance of everything observed, built from a fit's reported parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.support import dense


@dataclass
class Stacked:
    """The places' vectors (G + e, X1, ...) have `mean` and `prior`. The outcome rows' forms are `row_loadings`."""

    place: np.ndarray
    mean: np.ndarray
    prior: np.ndarray
    row_offsets: np.ndarray
    row_loadings: np.ndarray
    loadings: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray

    @property
    def covariance(self):
        return self.loadings @ self.prior @ self.loadings.T + np.diag(self.noise)

    @property
    def log_likelihood(self):
        return stats.multivariate_normal(cov=self.covariance).logpdf(self.residuals)

    def posterior(self):
        gain = self.prior @ self.loadings.T @ np.linalg.inv(self.covariance)
        return self.mean + gain @ self.residuals, self.prior - gain @ self.loadings @ self.prior


def _shape(places, values, prefix):
    def parameter(name):
        found = [value for (key, *_), value in values.items() if key == prefix + name]
        return found[0] if found else values.get((name, None, None), values.get((f"covariate_{name}", "w", None)))

    if reach := parameter("range"):
        return dense.exponential(places, reach)
    return (
        np.eye(len(places["id"]))
        if parameter("dependence") is None
        else dense.car(dense.adjacency(places), parameter("dependence"))
    )


def stacked(data, fit, request):
    """`data` has the columns of a generated data set. A naive fit takes its error-prone covariates as exact."""
    values = {(p.name, p.term, p.other_term): p.estimate for p in fit.parameters}
    _, first, place = np.unique(data["id"], return_index=True, return_inverse=True)
    places, n = {name: column[first] for name, column in data.items()}, len(first)
    noisy = [item["column"] for item in request["error_prone"]]
    terms, exact = (
        (noisy, request.get("covariates", [])) if fit.corrected else ([], noisy + request.get("covariates", []))
    )
    m = 1 + len(terms)

    def between(part):
        matrix = np.zeros((m, m))
        for j, term in enumerate(terms, 1):
            for k, other in enumerate(terms[:j], 1):
                key = (
                    (f"covariate_{part}_variance", term, None)
                    if j == k
                    else (f"covariate_{part}_covariance", term, other)
                )
                matrix[j, k] = matrix[k, j] = values.get(key, 0)
        return matrix

    prior = np.kron(between("spatial"), _shape(places, values, "covariate_")) + np.kron(between("residual"), np.eye(n))
    prior[:n, :n] += values.get(("spatial_variance", None, None), 0) * _shape(places, values, "")
    prior[:n, :n] += values["residual_variance", None, None] * np.eye(n)
    # G is its own field plus `confounding` times each covariate's spatial part.
    takes_up = np.eye(m)
    takes_up[0, 1:] = [values.get(("confounding", term, None), 0) for term in terms]
    prior += np.kron(
        takes_up @ between("spatial") @ takes_up.T - between("spatial"), _shape(places, values, "covariate_")
    )
    predicted = [item["column"] for item in request["error_prone"] if item.get("kind") == "berkson" and fit.corrected]
    mean = np.zeros((m, n))
    for j, term in enumerate(terms, 1):
        if term in predicted:
            mean[j] = places[term]
            prior[j * n : (j + 1) * n, j * n : (j + 1) * n] = np.diag(
                values.get(("independent_error_share", term, None), 1) * places[f"{term}_se"] ** 2
            )
            continue
        mean[j] = values["covariate_mean", term, None]
        for other in [*exact, *predicted]:
            if slope := values.get(("covariate_slope", term, other)):
                mean[j] += slope * np.bincount(place, data[other]) / np.bincount(place)

    offsets = fit.coefficients[0].estimate + sum(fit.coefficient(name).estimate * data[name] for name in exact)
    offsets = offsets + np.zeros(len(place))
    row_loadings = np.kron([1, *(fit.coefficient(term).estimate for term in terms)], np.eye(n)[place])
    for term, other in request.get("interactions", []):
        product = fit.coefficient(f"{term}:{other}").estimate * data[other]
        if term in terms:
            row_loadings += np.kron(np.eye(m)[1 + terms.index(term)], product[:, None] * np.eye(n)[place])
        else:
            offsets += product * data[term]
    used = ~np.isnan(data["outcome"] + offsets)
    noise = np.full(len(place), values.get(("row_variance", None, None), 0.0))
    if name := request.get("weights"):
        noise *= data[name][~np.isnan(data["outcome"])].mean() / data[name]
    if name := request.get("outcome_se"):
        noise = data[name] ** 2
    loadings, observed, noises = [row_loadings[used]], [(data["outcome"] - offsets)[used]], [noise[used]]
    for j, term in enumerate(terms, 1):
        seen = ~np.isnan(places[term]) & (term not in predicted)
        loadings.append(np.kron(np.eye(m)[j], np.eye(n))[seen])
        observed.append(places[term][seen])
        noises.append(places[f"{term}_se"][seen] ** 2)
    loadings = np.vstack(loadings)
    residuals = np.concatenate(observed) - loadings @ mean.ravel()
    return Stacked(place, mean.ravel(), prior, offsets, row_loadings, loadings, residuals, np.concatenate(noises))
