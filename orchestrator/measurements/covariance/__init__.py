"""The data's covariance, from error bars and from published matrices."""
