"""The tasks: from what a user wants, to a method and its settings."""

from solvers.tasks import deblurring, denoising, filling, unmixing
from solvers.tasks.deblurring import deblur
from solvers.tasks.denoising import denoise
from solvers.tasks.filling import fill
from solvers.tasks.unmixing import unmix

__all__ = ["TASKS", "deblur", "denoise", "fill", "unmix"]

TASKS = {module.TASK.name: module.TASK for module in (deblurring, denoising, filling, unmixing)}
