"""The kinds of prior that a sampler prepares."""
