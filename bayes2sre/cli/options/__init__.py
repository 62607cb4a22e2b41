"""The groups of options that several commands share. Each group is a dataclass with a field for each flag."""
