"""The report of the false-positive check."""

from .._findings import Findings
from .blocks import Section, Table, Text
from .brain import place_noun, show_map


def sections(result: Findings) -> list[Section]:
    """The verdict, each design's count, where the false selections fell, and the method."""
    table, noun = result.tables["sham"], place_noun(result)
    shown = table[["design", "selected"]].set_axis(
        ["Design", f"{noun.capitalize()}s selected"], axis=1
    )
    shown[f"Share of {noun}s (%)"] = 100 * table["selected_fraction"]
    share = result.values("false_selection")
    where = [Text(f"No {noun} was selected under any design.")]
    return [
        Section("Verdict", [Text(result.diagnostics["verdict"])]),
        Section("Designs", [Table(shown)]),
        Section(
            "Where",
            [
                show_map(
                    result,
                    share,
                    "Share of designs that selected it",
                    scale="range",
                    where=share > 0,
                    projections=True,
                )
            ]
            if share.any()
            else where,
        ),
        Section("Methods", [Text(_methods(result))]),
    ]


def _methods(result: Findings) -> str:
    settings = result.settings
    if settings.get("relabel"):
        return (
            "Each design split one condition's events into random halves, whose true difference "
            "is zero, and kept the real response and the other conditions. The "
            f"{settings['model']['name']} model was fitted by {settings['method']['name'].upper()} "
            f"to {settings['designs']} such designs, and the difference tested in both directions "
            f"at a false discovery rate of {result.fdr:g}."
        )
    return (
        "The true task was regressed out, with SPM's response at delays of 4, 6 and 8 s. The "
        f"{settings['model']['name']} model was then fitted by "
        f"{settings['method']['name'].upper()} to {settings['designs']} made-up designs, "
        "alternately blocks of 10 to 30 s and brief events every 6 to 14 s on average. Selections "
        f"are at a false discovery rate of {result.fdr:g}."
    )
