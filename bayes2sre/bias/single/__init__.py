"""The single corrections for publication bias, each of which assumes one mechanism."""
