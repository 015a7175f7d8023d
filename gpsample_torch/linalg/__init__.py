"""Matrix functions of a matvec. Vectors lie along the last dimension; nothing here knows of kernels."""
