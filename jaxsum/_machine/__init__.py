"""How work meets a CPU or a GPU: layout, chunks, fusion and elementary functions."""
