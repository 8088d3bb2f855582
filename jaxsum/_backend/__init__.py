"""How work meets a CPU or a GPU: layout, batching, fusion and the compile cache."""
