"""What is believed of a scene before the data are seen. Any method may use any of these.

The benchmark `automatic.deblurring` judges the numbers of the penalties, and `mocod.denoising`
those for patches.
"""
