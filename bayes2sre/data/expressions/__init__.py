"""Evaluating a parsed expression on a table, for formulas, filters and computed columns."""
