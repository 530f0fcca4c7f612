"""Choices that are made from the data. Only the plan and verify stages use them."""
