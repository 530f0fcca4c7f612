"""What the bands or time points of a job share. Planes are volumes along a first axis."""
