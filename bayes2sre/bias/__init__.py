"""Tests and corrections for publication bias."""
