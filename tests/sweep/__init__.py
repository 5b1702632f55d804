"""Fits of large panels with a known truth, over combinations of features.

docs/studies/sweep.md gives the method. Nothing here uses ``dynpanel.simulation``.
"""
