"""Estimators for short dynamic panels."""
