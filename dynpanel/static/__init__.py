"""Estimators for static panels: within, Hausman-Taylor and fixed effects filtered."""
