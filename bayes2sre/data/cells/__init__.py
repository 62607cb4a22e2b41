"""What the cells of a table mean: numbers, dates, labels and missing values, and where the table lies."""
