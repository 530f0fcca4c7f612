"""The whole service on one machine: its processes, and what keeps them running."""
