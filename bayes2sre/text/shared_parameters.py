"""The descriptions of the parameters that several public functions share. `docstrings.documented` fills them in."""

SHARED_PARAMETERS = """
data : MetaData
    The estimates with their standard errors and studies, from `read`.
formula : str
    The moderators, such as `"~ year + method"`. The name `se` always means the standard error.
level : float
    The level of the intervals, between 0 and 1.
direction : {"positive", "negative", "two-sided"}
    Which significant results journals and authors favour. It is your judgement, and is never inferred from the data.
rho : float, str or mapping
    The correlation of the sampling errors within a study, from 0 up to 1: one number, one for each study, or the
    name of a column that is constant within studies. A Bayesian fit also takes `"estimate"`. It must be left out if
    the data have a known covariance.
within : {"equal", "free"}
    Whether all studies have one within-study variance, or each has its own.
tails : {"normal", "t"}
    The distribution of the study effects. Under Student's t, the pooled estimate is their centre and not their mean.
scale : str
    A formula for the log of the within-study sd, such as `"~ log(se)"`.
random : list of str
    Columns whose values each get an additional random effect, such as `["country"]`. `"study/sample"` nests one in
    another. Or else coefficients that vary by study: `["1 + dose | study"]` for a random slope, and
    `["0 + outcome | study"]` for an effect of each outcome.
priors : mapping
    Priors by the parameter's name, as text such as `"HalfNormal(5)"` or as PreliZ distributions. The defaults follow
    the scale of the data.
selection : StepSelection or list of StepSelection
    A model of publication selection. A list of a `search` and a `headline` gives two stages.
null : float
    The prior probability that the pooled mean is exactly 0, in the average over bias models. RoBMA uses 0.5.
steps : list
    Cut points of the p-value, such as `[0.025, 0.05]`. By default the single corrections use the 5% level, and the
    average over bias models tries several sets.
sample : bool
    Whether to run what needs sampling. Without it there is no corrected estimate.
draws : int
    The number of posterior draws per chain. Importance sampling aims at this many effective draws in all.
tune : int
    The number of tuning steps per chain of a Markov chain sampler.
chains : int
    The number of chains.
cores : int
    The number of cores to use. By default, all of them.
target_accept : float
    The acceptance rate at which the No-U-Turn sampler aims. Raise it if transitions diverge.
random_seed : int
    The seed of the random numbers. A Bayesian fit that is given none draws one, and records it.
progressbar : bool
    Whether to show progress. By default it is shown on a terminal.
sampler
    The sampler's settings, as in `fit_bayes`: `draws`, `tune`, `chains`, `cores`, `target_accept`, `random_seed` and
    `progressbar`.
vcov : {"CR2", "CR1", "CR0", "model", "bootstrap"}
    The standard errors: clustered by study in one of three ways, from the model, or by resampling studies. Where no
    default is listed, it is CR2 if studies have several estimates, and otherwise the model's.
replicates : int
    The number of bootstrap samples, if the standard errors come from a bootstrap.
convention : {"published", "equations"}
    Whether the moment estimator follows its authors' code, which reproduces their tables, or their printed equations.
newdata : DataFrame or mapping
    The moderators at which to predict. By default they are at their averages, and `se` is 0.
column : str
    The moderator.
estimator : {"bayes", "moments"}
    The method.
ax : matplotlib.axes.Axes
    The axes to draw on. By default a new figure is made.
"""
