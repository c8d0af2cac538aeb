"""What runs on MPI ranks: the worker, the in-situ hooks, the simulators and the Lyman-α physics."""
