"""The distribution over the forests that coarse-to-fine search leaves of a latent grammar."""
