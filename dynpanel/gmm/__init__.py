"""Difference and system GMM."""
