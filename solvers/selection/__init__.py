"""What decides: the scores of rival choices, and the check of a result.

The benchmark `field.with_mm_mg` judges the numbers for a given PSF and for the check,
`field.without_a_psf` those for a blur that is found, `automatic.weights` those of the risk, and
`photons.stacks` those of the evidence. A change to any of them must also hold on `wild.tasks`.
"""
