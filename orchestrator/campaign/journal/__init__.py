"""What has happened to a campaign: the events, the file that keeps them, and the state folded from them."""
