"""Which compiled likelihood serves which model."""

import pytest

from bayes2sre.core.kernels.choice import Kernel, choose_kernel, choose_value_kernel
from bayes2sre.core.steps import StepSelection, as_selection

HEADLINE = StepSelection(mechanism="headline")
TWO_STAGES = as_selection([StepSelection(), HEADLINE])


@pytest.mark.parametrize(
    ("selection", "with_gradient", "with_latents", "for_values", "for_independent_rows"),
    [
        (None, Kernel.PLAIN, Kernel.MIXED, Kernel.MIXED, Kernel.SEPARATE),
        *[
            (StepSelection(mechanism=name), Kernel.SELECTED, Kernel.MIXED_SELECTED, Kernel.SELECTED, Kernel.SEPARATE)
            for name in ("search", "censor", "study")
        ],
        (HEADLINE, Kernel.HEADLINE, Kernel.MIXED_SELECTED, Kernel.HEADLINE, Kernel.SEPARATE),
        (TWO_STAGES, Kernel.HEADLINE, Kernel.MIXED_SELECTED, Kernel.HEADLINE, Kernel.HEADLINE),
    ],
)
def test_each_model_has_its_kernel(selection, with_gradient, with_latents, for_values, for_independent_rows):
    assert choose_kernel(selection) is with_gradient
    assert choose_kernel(selection, integrate_latents=True) is with_latents
    assert choose_value_kernel(selection, integrate_latents=False, independent_rows=False) is for_values
    assert choose_value_kernel(selection, integrate_latents=False, independent_rows=True) is for_independent_rows
    assert choose_value_kernel(selection, integrate_latents=True, independent_rows=True) is with_latents
