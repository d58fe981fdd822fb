"""Slow, literal formulas that share no code with the product."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def points_of(data):
    return np.column_stack([data["x"], data["y"]])


def exponential(data, reach):
    return np.exp(-cdist(points_of(data), points_of(data)) / reach)


def adjacency(data):
    position = {str(area): row for row, area in enumerate(data["id"])}
    matrix = np.zeros((len(position),) * 2)
    for row, listed in enumerate(data["neighbours"]):
        matrix[row, [position[other] for other in listed.split()]] = 1
    return matrix


def car(matrix, dependence):
    totals = matrix.sum(axis=1)
    return np.linalg.inv(np.diag(np.where(totals > 0, totals, matrix[matrix > 0].mean())) - dependence * matrix)


def projection(covariance, design):
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)


def gls(covariance, design, response):
    inverse = np.linalg.inv(covariance)
    return np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ response)


def reml(correlation, design, response, start):
    """The fitted covariance, where correlation(t) takes an unbounded parameter."""

    def covariance(point):
        return np.exp(point[1]) * correlation(point[0]) + np.exp(point[2]) * np.eye(len(response))

    def deviance(point):
        matrix = covariance(point)
        information = design.T @ np.linalg.solve(matrix, design)
        squares = response @ projection(matrix, design) @ response
        return np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1] + squares

    return covariance(minimize(deviance, [start, 0, -1], method="Nelder-Mead", options={"xatol": 1e-5}).x)
