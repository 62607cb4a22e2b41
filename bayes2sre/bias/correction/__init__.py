"""One estimate corrected for publication bias, by the method that suits the data.

`choice.py` tests the default model, and chooses the average over bias models or reweighting, which `rule.py` then runs.
`assumptions.py` sets the answer among those that weaker and stronger assumptions give, and `result.py` is what the
user gets.
"""
