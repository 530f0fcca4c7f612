"""Ways to minimise that belong to no single method."""
