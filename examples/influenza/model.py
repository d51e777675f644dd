"""An SIR epidemic: parameters as JSON on standard input, outputs as JSON on standard output."""

import json
import sys

BOYS = 763
DAYS = 14
STEPS_A_DAY = 10


def in_bed(beta: float, gamma: float, start: float) -> list[float]:
    """The number ill at the end of each day, by the classical Runge-Kutta method."""

    def rates(well: float, ill: float) -> tuple[float, float]:
        infections = beta * well * ill / BOYS
        return -infections, infections - gamma * ill

    well, ill, step = BOYS - start, start, 1 / STEPS_A_DAY
    counts = []
    for _ in range(DAYS):
        for _ in range(STEPS_A_DAY):
            slopes = [rates(well, ill)]
            for ahead in (step / 2, step / 2, step):
                slopes.append(rates(well + ahead * slopes[-1][0], ill + ahead * slopes[-1][1]))
            for weight, (well_slope, ill_slope) in zip((1, 2, 2, 1), slopes):
                well += step * weight / 6 * well_slope
                ill += step * weight / 6 * ill_slope
        counts.append(ill)
    return counts


if __name__ == "__main__":
    print(json.dumps({"in_bed": in_bed(**json.load(sys.stdin))}))
