"""Array algebra shared by the estimators. Rows lie along the last axis; leading axes are batches."""
