"""The experiments of Bouillon and Dunbar, "Likelihood-informed dimension reduction across tempered Bayesian
posteriors". Each figure is a function of the `Settings` of one repeat, and returns its panels.
"""
