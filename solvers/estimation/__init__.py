"""What proposes, from the data: noise, background, faulty samples and PSFs. It knows no method.

The benchmark `field.with_mm_mg` judges the numbers for backgrounds, and `microscopes.generated`
those for haze.
"""
