"""Plots, exported tables and the HTML report."""
