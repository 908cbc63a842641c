"""Where policies come from. Each source gives a `Feed` of cells, and decides nothing else."""
