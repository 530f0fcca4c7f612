"""What the bands or time points of a job share. Planes are volumes along a first axis.

The benchmark `together.movies` judges the numbers for time, and `together.cubes` those for bands.
"""
