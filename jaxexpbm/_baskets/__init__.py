"""Options on S = sum of a_i exp(X_i - C_ii / 2), for a normal X of any covariance C and amounts a of any sign.

`factors.py` takes the leading factors out of C. Given those, S hardly differs from its mean. `conditional.py`
integrates over the first factor in closed form, and corrects by the moments of that difference. `nodes.py` has the
rules for the further factors, and `kernels.py` chooses among them by the error that each leaves.
"""
