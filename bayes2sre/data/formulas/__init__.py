"""Formulas to a `Design`, and filters to rows."""
