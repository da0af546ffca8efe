"""S3 takes a limited number of parts a file, so the parts of a checkpoint grow with it."""

import dataclasses
import re

import numpy as np
import pytest

from polytomo_workers.ledger.attempts import Attempt, Source
from polytomo_workers.storage import bucket
from polytomo_workers.worker.monitor import AttemptMonitor

pytestmark = [pytest.mark.pool, pytest.mark.slow]


def test_a_checkpoint_of_any_size_stays_within_the_parts(backing, monkeypatch):
    """With a limit of two parts, 40 MB stand for 180 GB. One more part holds the file's own records."""
    for name, value in backing.s3.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(bucket, "_MOST_PARTS", 2)
    storage = bucket.BucketStorage("s3://lab/parts")
    attempt = Attempt("job", "segment-0", 1, 0, {}, Source(None, None, None, ""), None, "cpu", {}, None, (), 0, 0)
    volume = np.arange(10_000_000, dtype=np.float32)
    AttemptMonitor(attempt, storage, 0, lambda report: None).save(lambda: {"x": volume})

    (stored,) = storage.files(attempt.prefix)
    assert stored.size > volume.nbytes
    assert re.search(r'-(\d+)"', stored.stamp)[1] == "3"  # An ETag ends in the count of parts.
    later = dataclasses.replace(attempt, number=2, checkpoint=attempt.prefix)
    assert np.array_equal(AttemptMonitor(later, storage, 0, lambda report: None).load()["x"], volume)
