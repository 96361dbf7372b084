"""The third stage: how the latent values of one period go on into the next."""
