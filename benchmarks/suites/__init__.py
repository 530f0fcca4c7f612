"""One module per suite. Each lists, in `TABLES`, the functions that measure its tables."""
