"""Where and how simulations run: launch lines, Parsl configurations and Slurm jobs."""
