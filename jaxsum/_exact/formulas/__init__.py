"""The mathematics of docs/model.md. No fusion hint, derivative rule or size stands here."""
