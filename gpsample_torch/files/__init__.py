"""Points in, data sets out. Nothing here imports torch."""
