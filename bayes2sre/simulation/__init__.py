"""Monte Carlo studies that run the estimators users call."""
