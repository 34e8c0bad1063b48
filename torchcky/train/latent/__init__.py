"""Split-merge training of latent grammars."""
