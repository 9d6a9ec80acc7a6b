"""The likelihood of consecutive time averages of a price.

In period k, u = log(average / start) and z = log(end / average). The pairs (u, z) of different periods are
independent. The logarithm of one published average over the one before is z of the earlier period, plus u of the
later one, plus the normal growth over any missing periods between them.
"""
