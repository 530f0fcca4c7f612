"""Linear operators on volumes.

Every array here is C-contiguous and has three axes, Z, Y and X: a signal or an image has length 1
on the leading ones.
"""
