"""The posterior and the evidence (log marginal likelihood) of a model with few parameters, by importance sampling.

The method finds the modes of the posterior, draws from multivariate t proposals around them, and weights each draw by
the ratio of the posterior density to the proposal's. The mean ratio estimates the marginal likelihood. Each study's
latent variables are integrated out by the likelihood, and all parameters are on their unconstrained scales.

Read the files in this order. `modes.py` has the log posterior, and Newton's method, which returns a mode with its
Laplace approximation (a `Mode`). `profile.py` looks for further modes at other values of the between-study sd.
`mode_search.py` puts these together: it finds the modes of the model without bias, and from them those of a model with
bias. `sampler.py` draws around the modes until the effective sample size is large enough and Pareto's k says that the
weights can be trusted. `evidence.py` turns that sample into an `Evidence`; its fallback is Meng and Wong's bridge
sampling, from NUTS draws. `engine.py` runs these steps for one model, and resamples the draws to equal weights.
"""
