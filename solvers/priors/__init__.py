"""What is believed of a scene before the data are seen. Any method may use any of these."""
