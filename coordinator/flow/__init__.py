"""Moving the waves: how many are open, who holds them up, and what is being waited for."""
