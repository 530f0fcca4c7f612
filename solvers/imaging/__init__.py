"""What the image solvers share: their inputs, their parameters, and their handling of channels."""
