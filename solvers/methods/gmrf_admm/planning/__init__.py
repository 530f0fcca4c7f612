"""What is found from the cube: its noise, its spectra, and the prior for their maps."""
