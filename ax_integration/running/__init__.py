"""`run_campaign`, its workers and its checkpoints."""
