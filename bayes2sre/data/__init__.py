"""Files and frames become a validated `MetaData`; formulas become design matrices."""
