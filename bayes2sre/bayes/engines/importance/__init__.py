"""Posteriors of a few parameters, from their mode and a weighted sample around it."""
