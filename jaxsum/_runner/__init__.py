"""Jobs, chunks, the result store and the cluster. It knows no workflow."""
