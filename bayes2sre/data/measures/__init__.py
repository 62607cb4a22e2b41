"""Effect sizes from what papers report: their formulas, and the table that `effect_sizes` returns."""
