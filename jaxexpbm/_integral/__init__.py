"""The mathematics of u = log(A / t), with m = nu t. Each method has a file, and `kernels` joins them."""
