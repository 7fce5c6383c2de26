"""The hot kernels. Only `bivariate_normal_cdf` is public."""

from torchbss.ops.bivariate import bivariate_normal_cdf

__all__ = ["bivariate_normal_cdf"]
