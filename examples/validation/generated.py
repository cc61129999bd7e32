"""Many generated models, each held to a plain simulator. `GENERATED=1000` asks for more."""

import collections
import multiprocessing
import os

from pages import table
from problems.generated import compile_quickly
from problems.generated.judge import judge

from .common import FAULTS


def study() -> str:
    count, verdicts = int(os.environ.get("GENERATED", 200)), []
    # Each model compiles programs of its own, so a worker is soon replaced to free them.
    workers = multiprocessing.get_context("spawn")
    with workers.Pool(None, compile_quickly, maxtasksperchild=10) as pool:
        for verdict in pool.imap_unordered(judge, range(count)):
            print(*verdict[:3], f"{verdict.seconds:.0f} s", verdict.note[:300], flush=True)
            verdicts.append(verdict)
    FAULTS.extend(f"Generated model {v.number}: {v.note}" for v in verdicts if "wrong" in v[1:3])
    kinds, rows = ("right", "refused", "wrong"), []
    for name, field in (("values", 1), ("gradients", 2)):
        counts = collections.Counter(verdict[field] for verdict in verdicts)
        rows.append([name, sum(counts[kind] for kind in kinds), *(counts[kind] for kind in kinds)])
    return table(["", "models", *kinds], rows)
