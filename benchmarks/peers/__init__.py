"""Other ways to solve the same problems, written as a practised NumPy user would."""
