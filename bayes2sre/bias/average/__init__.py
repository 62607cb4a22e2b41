"""Bayesian model averaging over models of publication bias: one posterior, weighted by marginal likelihood.

Each model in the average is a member. Its posterior probability is proportional to its prior probability times its
marginal likelihood, whose log is called its evidence here.

Read the files in this order. `table.py` lists the models of bias, one in each row. `design.py` appends the funnel
terms, such as PET's, to the user's design. `members.py` expands the rows into members with prior probabilities, and
builds the encompassing model that has each as a special case. `fitting.py` estimates each member's posterior and
evidence by importance sampling (see `bayes/engines/importance/`), or else by NUTS and bridge sampling. `inference.py`
mixes the members' draws into one posterior of the encompassing model. `result.py` is what the user gets, with its
conclusion and warnings. `fits.py` is the entry point, which checks the arguments and runs these steps.
"""
