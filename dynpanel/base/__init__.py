"""What all estimators share: the statsmodels classes, covariances, summaries and saving."""
