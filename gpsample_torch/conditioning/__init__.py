"""What a posterior needs of its data: checks, solves with their covariance, and the weights that spread errors."""
