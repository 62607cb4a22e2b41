"""Compiled log-likelihoods with their gradients: the inner loop of NUTS and of the selection fits.

docs/kernels.md derives the formulas, and `choice` says which kernel serves which model. A group is a study, and a row
is an estimate. Every module here uses these symbols for row j of a group of J rows:

    y_j, s_j      the estimate and its standard error (`y`, `se`)
    m_j           its mean, from the moderators (`mean`)
    sigma_mu_j    its within-study sd
    sigma_eta     the group's between-study sd
    rho           the correlation of the group's sampling errors
    a, u          the group's two shared standard normals: the study effect is eta = sigma_eta a
    c_j           the row's mean given them, m_j + sigma_eta a + sqrt(rho) s_j u
    d_j           the row's variance given them, sigma_mu_j^2 + (1 - rho) s_j^2
    w(y_j)        the selection weight: the element of `omega` for the interval of the row's p-value

The kernels take `mean` and `sigma_mu` by row, and `sigma_eta` and `rho` by group, however those were made. Group g has
the rows from `bounds[g]` up to `bounds[g + 1]`. Given (a, u) the rows are independent. Every gradient is the
expectation of the complete-data score, so it comes from the same pass as the value.
"""

D_MEAN, D_SIGMA_MU = range(2)
"""The rows of a likelihood's `by_row`: the derivatives with respect to each row's mean and within-study sd."""
VALUE, D_SIGMA_ETA, D_RHO, EFFECT_MEAN, EFFECT_VARIANCE, D_OMEGA = range(6)
"""The columns of a likelihood's `by_group`: the log-likelihood, two of its derivatives, the conditional mean and
variance of the study effect, and from D_OMEGA on the derivative with respect to each weight."""
D_KAPPA, D_NU = D_OMEGA, D_OMEGA + 1
"""The columns that the mixed likelihood has in place of those for the weights."""
DEPTH, REPORTED_DEPTH = 6.0, 11.0
"""Minus the log of the error allowed in the lattices over the study-level latent variables, at the usual effort: for
sampling, and for values that users see."""
PLAIN, SEARCH, CENSOR, STUDY, HACKING = range(5)
MECHANISMS = {"search": SEARCH, "censor": CENSOR, "study": STUDY, "headline": PLAIN, "p-hacking": HACKING}
"""The code of the mechanism that acts before any headline does. A headline alone has none before it, so it is PLAIN."""
