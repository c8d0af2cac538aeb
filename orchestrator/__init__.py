"""fewsim: the posterior of an expensive simulator's parameters, from few simulations."""
