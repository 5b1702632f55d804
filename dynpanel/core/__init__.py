"""What all estimators share below the statsmodels classes: sums, solvers, covariances, tests."""
