#!/usr/bin/env python3
"""Plots the time to the first SA against loss, from the output of `bpsafe sim --json`.

Usage: first_sa.py BPSAFE > first-sa.svg
The figures also go to standard error, as a Markdown table.
"""

import json
import math
import subprocess
import sys
from dataclasses import dataclass

OWLT = "20m"
RUNS = 1000
LOSSES = [0, 10, 20, 30, 40, 50, 60]
COLOURS = {1: "#b4451f", 2: "#1f6fb4", 3: "#2a7d46"}
HOURS = [1, 2, 5, 10, 20, 50, 100, 200, 500]
WIDTH, HEIGHT = 720, 420
LEFT, RIGHT, TOP, BOTTOM = 64, 560, 44, 368


@dataclass(frozen=True)
class Point:
    """The result of one setting. Loss is in percent, and times are in hours."""

    loss: int
    median: float
    p99: float


def measure(bpsafe: str, loss: int, repeat: int) -> Point:
    """Runs the simulator, which fails unless every run converges."""
    options = f"sim --owlt {OWLT} --loss {loss}% --repeat {repeat} --runs {RUNS} --json"
    result = json.loads(subprocess.check_output([bpsafe, *options.split()]))
    return Point(loss, result["median_s"] / 3600, result["p99_s"] / 3600)


def x_of(loss: int) -> float:
    return LEFT + (RIGHT - LEFT) * loss / LOSSES[-1]


def y_of(hours: float) -> float:
    return BOTTOM - (BOTTOM - TOP) * math.log(hours / HOURS[0], HOURS[-1] / HOURS[0])


def label(x: float, y: float, text: str, anchor: str = "middle", colour: str = "#222") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{text}</text>'


def line(points: list[tuple[float, float]], colour: str, style: str = "") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" {style}/>'


def plot(series: dict[int, list[Point]]) -> str:
    title = f"Hours to the first SA, {OWLT} one way, {RUNS} runs a point"
    font = 'font-family="sans-serif" font-size="13"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" {font}>',
        f"<title>{title}</title>",
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
        label(LEFT, TOP - 20, title, "start"),
        label((LEFT + RIGHT) / 2, BOTTOM + 40, "PDUs lost, in each direction"),
    ]
    for hours in HOURS:
        parts.append(line([(LEFT, y_of(hours)), (RIGHT, y_of(hours))], "#ddd"))
        parts.append(label(LEFT - 8, y_of(hours) + 4, f"{hours} h", "end"))
    parts += [label(x_of(loss), BOTTOM + 20, f"{loss}%") for loss in LOSSES]
    for repeat, points in series.items():
        colour = COLOURS[repeat]
        for name, style, times in [
            ("median", 'stroke-width="2.5"', [point.median for point in points]),
            ("p99", 'stroke-width="1.5" stroke-dasharray="6 4"', [point.p99 for point in points]),
        ]:
            curve = [(x_of(point.loss), y_of(time)) for point, time in zip(points, times)]
            parts.append(line(curve, colour, style))
            parts.append(label(RIGHT + 8, curve[-1][1] + 4, f"repeat {repeat}, {name}", "start", colour))
    return "\n".join([*parts, "</svg>"])


def table(series: dict[int, list[Point]]) -> str:
    rows = [["Loss", *(f"`repeat = {repeat}`" for repeat in series)], ["---"] * (len(series) + 1)]
    for points in zip(*series.values()):
        rows.append([f"{points[0].loss}%", *(f"{p.median:.1f} / {p.p99:.1f}" for p in points)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    series = {repeat: [measure(sys.argv[1], loss, repeat) for loss in LOSSES] for repeat in COLOURS}
    print(plot(series))
    print(table(series), file=sys.stderr)


if __name__ == "__main__":
    main()
