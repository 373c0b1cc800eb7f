"""Distributionally robust optimization in CVXPY."""
