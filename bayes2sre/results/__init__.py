"""What the results of all estimators share, and the questions that any fit can answer."""
