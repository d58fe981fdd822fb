"""Knots, splines, covariance structures and their solvers."""
