"""How work meets a CPU or a GPU: tiling, batching, fusion and the compile cache."""
