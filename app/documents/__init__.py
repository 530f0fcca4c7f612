"""What clients are shown: jobs, the catalog, errors, and parameters in words."""
