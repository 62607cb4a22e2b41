"""The average over subsets of moderators."""
