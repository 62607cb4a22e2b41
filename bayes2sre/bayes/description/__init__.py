"""The one statement of a model's structure, in parts."""
