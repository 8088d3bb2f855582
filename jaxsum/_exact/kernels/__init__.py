"""The formulas, assembled for one chunk of scenarios, with hints and derivative rules."""
