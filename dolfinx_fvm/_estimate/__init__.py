"""Estimators: from a solution to indicators, and to a tolerance for the solver."""
