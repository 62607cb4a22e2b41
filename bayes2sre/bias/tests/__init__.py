"""The tests that look for publication bias."""
