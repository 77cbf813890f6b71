"""Figures, and tables of them in reStructuredText."""

from collections.abc import Sequence


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(int(len(values) * share), len(values) - 1)]


def figure(value: float | None, unit: str = "") -> str:
    """Three digits, which is more than the noise leaves."""
    if value is None:
        return "n/a"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}{unit}" if rounded >= 100 else f"{rounded:g}{unit}"


def show(title: str, heads: list[str], rows: list[list[str]], note: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    rule = ["=" * width for width in widths]
    print(f"\n{title}\n")
    for row in (rule, heads, rule, *rows, rule):
        print(" ".join(map(str.ljust, row, widths)).rstrip())
    print(f"\n{note}" if note else "", flush=True)
