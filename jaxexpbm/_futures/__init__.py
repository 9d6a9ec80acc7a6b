"""A sum of lognormal terms whose standardised logarithms X_k are a Markov chain, as futures on rising expiries are."""
