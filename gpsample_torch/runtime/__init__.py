"""Where work runs: the device and its memory, the ranks, the chunks that work is cut into, and its progress."""
