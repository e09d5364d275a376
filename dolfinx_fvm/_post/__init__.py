"""What a user asks of a solution: errors, fluxes and the balances of the boxes."""
