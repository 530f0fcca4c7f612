"""What noise is like: its model, its likelihoods, and how pictures encode light."""
