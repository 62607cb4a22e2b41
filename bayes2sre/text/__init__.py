"""Words and numbers as the user reads them: advice, phrases, rounding, and tables as text."""
