"""One within-study sd for all studies, beside the moment estimate."""

import bayes2sre as b2

data = b2.datasets.load("assink2016")
fit = b2.fit_bayes(data, rho=0.5, within="equal", priors={"sigma_eta": "HalfNormal(1)"}, random_seed=1)

print(b2.compare({"moments": b2.fit_mom(data, rho=0.5), "bayes": fit}), end="\n\n")
print(fit.variance_shares())
fit.save("common_variance.nc")
