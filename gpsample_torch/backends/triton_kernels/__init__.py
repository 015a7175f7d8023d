"""The Triton back end: one kernel and its launcher to a file. `operators` puts them together."""
