"""Steering XLA towards fast code for any SED. Nothing here changes the mathematics."""
