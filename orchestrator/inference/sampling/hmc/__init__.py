"""Samples of a posterior with many parameters, where importance sampling fails: Hamiltonian Monte Carlo.

Users' formulas have no gradients, so trajectories follow a response surface that is fitted to the posterior around each
mode, and the posterior itself accepts or rejects their ends (Rasmussen 2003). That costs one emulation a trajectory,
and is exact however poor the surface. Walkers move in probit coordinates z, which have no bounds.
"""
