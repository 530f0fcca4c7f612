"""What the image solvers share: their inputs, their parameters, and their handling of channels.

The benchmark `together.movies` judges the numbers for related planes, and so does `together.cubes`.
"""
