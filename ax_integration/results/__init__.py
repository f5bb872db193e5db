"""What a campaign has found, and adding to it."""
