"""Step-weight selection, against no selection and against a PET term."""

import bayes2sre as b2

data = b2.datasets.load("assink2016")
steps = b2.StepSelection(steps=[0.025], direction="positive", mechanism="search")
fit = b2.fit_bayes(data, selection=steps, random_seed=1)

print(fit, end="\n\n")
rivals = {
    name: b2.fit_bayes(data, formula, engine="exact", random_seed=1)
    for name, formula in (("none", "~ 1"), ("pet", "~ se"))
}
print(b2.compare({"selection": fit, **rivals}), end="\n\n")
print(b2.selection_sweep(data, selection=steps, value=0))
fit.save("selection.nc")
