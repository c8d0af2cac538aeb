"""What a campaign is: its validated file, its data and simulator, and the checks before anything is spent."""
