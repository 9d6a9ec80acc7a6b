"""Options under SABR, in variables that stay finite as the volatility of volatility or the expiry goes to 0.

sigma = alpha sqrt(expiry), tau = volvol sqrt(expiry), t = tau^2, and rho' = sqrt(1 - rho^2). k is the strike less the
forward in the normal model, and the logarithm of their ratio in the lognormal. `side` is 1 where the call is out of
the money and -1 where the put is. Each side's formula is smooth across k = 0.
"""
