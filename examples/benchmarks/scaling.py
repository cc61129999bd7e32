"""Time and memory as the work grows, and as cores are added."""

from pages import table

from .common import in_a_new_process

# Steps on the finest of four levels, samples on each, dimension, adaptive, gradient.
WORK = {
    "uniform": (64, 2**17, 1, False, False),
    "uniform, 10 times the steps": (640, 2**17, 1, False, False),
    "uniform, 10 times the samples": (64, 10 * 2**17, 1, False, False),
    "uniform, 100 times the samples": (64, 100 * 2**17, 1, False, False),
    "uniform, 10 dimensions": (64, 2**17, 10, False, False),
    "gradient": (64, 2**17, 1, False, True),
    "gradient, 10 times the steps": (640, 2**17, 1, False, True),
    "gradient, 10 times the samples": (64, 10 * 2**17, 1, False, True),
    "adaptive": (64, 2**11, 1, True, False),
    "adaptive, 10 times the steps": (640, 2**11, 1, True, False),
    "adaptive, 10 times the samples": (64, 10 * 2**11, 1, True, False),
    "adaptive, 10 dimensions": (64, 2**11, 10, True, False),
}
IN_REVERSE = {
    "gradient in reverse": (64, 2**12, 10, False, True),
    "10 times the steps": (640, 2**12, 10, False, True),
    "10 times the samples": (64, 10 * 2**12, 10, False, True),
}
ON_CORES = {
    "uniform, 10 times the samples": WORK["uniform, 10 times the samples"],
    "adaptive, 10 times the samples": WORK["adaptive, 10 times the samples"],
    "adaptive, 50 times the samples": (64, 50 * 2**11, 1, True, False),
}


def growth(works: dict[str, tuple] = WORK) -> str:
    found = {name: in_a_new_process("fixed_work", *work) for name, work in works.items()}
    rows = [[name, f"{each['warm']:.2f}", f"{each['memory']:.0f}"] for name, each in found.items()]
    return table(["work", "warm time, s", "peak MB"], rows)


def cores() -> str:
    rows = []
    for name, work in ON_CORES.items():
        # The best of three turns, since a shared machine does not always lend both cores in full.
        turns = [
            [in_a_new_process("fixed_work", *work, cores=n)["warm"] for n in (1, 2)]
            for _ in range(3)
        ]
        one, two = map(min, zip(*turns, strict=True))
        rows.append([name, f"{one:.2f}", f"{two:.2f}", f"**{one / two:.2f}**"])
    return table(["work", "one core, s", "two cores, s", "speed-up"], rows)
