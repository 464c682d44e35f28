"""Write invented sensors, roads and matrices. Run: python data/generate_telemetry.py"""

import math
import random
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

START = datetime(2026, 3, 2)
# Each room's usual temperature and humidity.
ROOMS = {"cold": (4, 80), "office": (21, 45), "server": (30, 20)}
# How often a sensor gives a wild reading.
FAULTS = {"office-2": 0.03, "cold-3": 0.015, "server-1": 0.008}
# Each road's free speed, the hour of its rush, and the share of speed that the rush takes.
ROADS = {
    "bridge": (70, 8, 0.8), "harbour": (60, 13, 0.5), "high-street": (50, 18, 0.6),
    "ring-east": (90, 17, 0.85), "ring-west": (90, 7, 0.55), "tunnel": (80, 9, 0.6),
}  # fmt: skip


def sensors(draw: random.Random) -> Iterator[str]:
    yield "time,sensor,temperature,humidity"
    for step in range(3 * 96):
        time = START + timedelta(minutes=15 * step)
        for room, (warmth, damp) in ROOMS.items():
            for sensor in (f"{room}-{number}" for number in range(1, 5)):
                temperature = warmth + math.sin(step / 96 * math.tau) + draw.uniform(-0.5, 0.5)
                if draw.random() < FAULTS.get(sensor, 0):
                    temperature += draw.choice([-1, 1]) * draw.uniform(8, 11)
                if sensor == "server-4":  # Stuck.
                    temperature = warmth
                humidity = draw.gauss(damp, 2)
                yield f"{time:%Y-%m-%dT%H:%M}:00Z,{sensor},{temperature:.1f},{humidity:.1f}"


def roads(draw: random.Random) -> Iterator[str]:
    yield "time,road,speed,delay"
    for step in range(288):
        time = START + timedelta(minutes=5 * step)
        for road, (free, rush, loss) in ROADS.items():
            jam = loss * math.exp(-((step / 12 - rush - 0.5) ** 2) / 2)
            speed = free * (1 - jam) * draw.uniform(0.85, 1)
            delay = 3600 / speed - 3600 / free  # Seconds lost on a kilometre.
            yield f"{time:%Y-%m-%dT%H:%M}:00Z,{road},{speed:.0f},{delay:.0f}"


def regression(draw: random.Random) -> tuple[list[str], list[str]]:
    """A few rows are far longer than the rest, which is where sampling by length pays."""
    features, targets = [], []
    for _ in range(3000):
        length = draw.paretovariate(2.5)
        row = [length * draw.gauss(0, spread) for spread in (5, 3, 2, 1, 1)]
        target = sum(x * slope for x, slope in zip(row, (2, -1, 0.5, 0, 3), strict=True))
        features.append(",".join(f"{x:.2f}" for x in row))
        targets.append(f"{target + draw.gauss(0, 1):.2f}")
    return features, targets


def write(name: str, lines: Iterable[str]) -> None:
    Path(__file__).with_name(name).write_text("".join(f"{line}\n" for line in lines), newline="\n")


def main() -> None:
    write("sensors.csv", sensors(random.Random(1)))
    write("roads.csv", roads(random.Random(2)))
    features, targets = regression(random.Random(3))
    write("features.csv", features)
    write("targets.csv", targets)


if __name__ == "__main__":
    main()
