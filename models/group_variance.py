"""A within-study sd for each study, partly pooled."""

import bayes2sre as b2

data = b2.datasets.load("assink2016")
fit = b2.fit_bayes(data, rho=0.5, within="free", random_seed=1)

print(fit, end="\n\n")
moments = b2.fit_mom(data, within="free").group_weights
pooled = fit.to_arviz().posterior["sigma_mu_study"].mean(("chain", "draw")).to_series()
print(moments[["n", "sigma_mu"]].assign(posterior_mean=pooled))
fit.save("group_variance.nc")
