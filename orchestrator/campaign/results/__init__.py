"""What is learnt from a campaign: its learner, its stored posterior and its replay."""
