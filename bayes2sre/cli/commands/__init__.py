"""The commands, by the stage of an analysis. The docstring of a command is also its text in `--help`."""
