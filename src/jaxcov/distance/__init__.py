"""Minimum distance: weights, predictions, the fit, its standard errors and its refits."""
