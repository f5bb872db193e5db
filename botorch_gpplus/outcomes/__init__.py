"""What a reading says of the latent value: warps, limits, verdicts and outliers."""
