"""How far the models are from simulations, and from other people's results."""
