"""Compiled log-likelihoods with their gradients: the inner loop of NUTS and of the selection fits.

They take a mean and a within sd for each row, and a between sd and a rho for each group, however those were made.
Each group has two shared standard normals, a and u, which move row j's mean by sigma_eta a + sqrt(rho) s_j u.
Given them the rows are independent, with variances d_j. Every gradient is the expectation of the complete-data
score, so it comes from the same pass as the value.
"""

D_MEAN, D_SIGMA_MU = range(2)
"""The rows of a likelihood's `by_row`: derivatives by each row's mean and within sd."""
VALUE, D_SIGMA_ETA, D_RHO, EFFECT_MEAN, EFFECT_VARIANCE, D_OMEGA = range(6)
"""The columns of its `by_group`. The derivatives by the other weights follow D_OMEGA."""
D_KAPPA, D_NU = D_OMEGA, D_OMEGA + 1
"""The mixed likelihood has these in place of the weights."""
DEPTH, REPORTED_DEPTH = 6.0, 11.0
"""Of the lattices over a study's own variables, at the usual effort: for sampling, and for values that users see."""
PLAIN, SEARCH, CENSOR, STUDY = range(4)
MECHANISMS = {"search": SEARCH, "censor": CENSOR, "study": STUDY, "headline": PLAIN}
"""What acts before any headline does."""
