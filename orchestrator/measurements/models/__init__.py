"""Tables of finished simulations."""
