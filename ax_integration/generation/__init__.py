"""From the experiment's trials to the next suggestion."""
