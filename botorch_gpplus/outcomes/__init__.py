"""What a reading says of the latent value: the warp of a skewed response, and outliers."""
