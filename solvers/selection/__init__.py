"""What decides: the scores of rival choices, and the check of a result."""
