"""The two-stage estimator of Kripfganz and Schwarz (2015)."""
