"""Files and frames to `MetaData`."""
