"""The three ways to compute a posterior, and what they share."""
