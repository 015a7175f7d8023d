"""Factors of K itself, which methods draw from and preconditioners are built on."""
