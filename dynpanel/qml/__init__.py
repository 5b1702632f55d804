"""Quasi-maximum likelihood estimators, and the Gaussian likelihood that they share."""
