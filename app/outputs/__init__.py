"""From the arrays of a job to the files and pictures that a user downloads."""
