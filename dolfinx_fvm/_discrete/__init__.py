"""A law on a space: its equations, and the approximation that solves them."""
