"""What a campaign has found: the best trial, the front, the status, cards and the page."""
