"""One folder per method. Each exports its function, and a `METHOD` that describes it."""
