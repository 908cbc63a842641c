"""Where policies come from. Each source gives a `Stream` of cells, and decides nothing else."""
