"""A campaign as Slurm jobs, in a chain or one for each simulation: submitting, carrying on, and asking after it."""
