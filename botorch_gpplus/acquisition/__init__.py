"""The formulas that value a trial. Each is complete when it is built."""
