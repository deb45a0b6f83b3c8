"""A quick sample of the campaign in forge.py."""

import random
from collections import Counter

import pytest

from support.forging import forging_trial


@pytest.mark.trials
def test_no_forged_certificate_proves_a_false_claim():
    counts = Counter()
    for seed in range(200):
        counts.update(forging_trial(random.Random(seed)))
    for claim in ("policy", "bound", "optimal", "infeasible"):
        assert counts[claim, "false, refused"] >= 10
        assert counts[claim, "true, proven"] >= 10
    # A forger who could not even reach the true optimum would find no hole.
    assert counts["bound", "the optimum itself"] >= 0.9 * counts["bound", "true, proven"]
