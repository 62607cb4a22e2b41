"""Moderators, with the correlation of sampling errors estimated too."""

import bayes2sre as b2

data = b2.datasets.load("assink2016")
fit = b2.fit_bayes(data, "~ deltype + year", rho="estimate", random_seed=1)

print(fit, end="\n\n")
print(fit.predict({"deltype": ["covert", "general", "overt"], "year": [0, 0, 0]}))
fit.save("meta_regression.nc")
