"""The posterior of calibration parameters, given models whose hyperparameters are fitted.

`measurements` is the density, `population` samples it, `misfit` checks the best fit and widens
the draws, and `posterior` runs them in turn.
"""
