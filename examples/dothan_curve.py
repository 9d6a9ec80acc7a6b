"""The yield curve of Dothan's model, in which the short rate follows dr = mu r dt + sigma r dW."""

import jax
import numpy as np

import jaxexpbm as eb

SHORT_RATE, MU, SIGMA = 0.04, 0.03, 0.3


def main(maturities: tuple[float, ...] = (0.25, 1, 2, 5, 10, 20, 30, 50)) -> np.ndarray:
    years = np.array(maturities)
    # A bond pays E exp(-T * average rate): the Laplace transform of the average, at T.
    bonds = np.asarray(eb.ExpFunctional.from_gbm(SHORT_RATE, MU, SIGMA, years).laplace(years))
    yields = -np.log(bonds) / years
    print("maturity      bond    yield")
    for row in zip(years, bonds, yields, strict=True):
        print("{:8.2f}  {:.6f}  {:7.3%}".format(*row))
    return yields


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
