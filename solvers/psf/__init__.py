"""Point spread functions: models of them, and checks of those that users send."""
