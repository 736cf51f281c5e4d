"""The folder that `ilcsweep paper` writes: three stores, 22 figures, a comparison and one page."""

from __future__ import annotations

from html import escape
from pathlib import Path

from ilcsweep._api import boundary, run
from ilcsweep._input.document import read_document
from ilcsweep._input.sweep import LoadedSweep
from ilcsweep._paper.claims import Claim, claims
from ilcsweep._paper.plates import PLATES, TITLES, Curves, draw
from ilcsweep._presentation import boundaries
from ilcsweep._tasks.boundary.trace import TESTS
from ilcsweep._tasks.selection import output_file
from ilcsweep._version import __version__

_COMPARISON = "boundaries"
_STYLE = """
body { font: 16px/1.4 system-ui, sans-serif; max-width: 80rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse }
td, th { border: 1px solid #bbb; padding: .3rem .6rem; text-align: left }
.no { background: #fde3d3 } img { width: 25rem; max-width: 100% }
"""


def _page(checked: list[Claim], names: list[str], grid: int) -> str:
    rows = [
        f'<tr class="{"yes" if claim.holds else "no"}">'
        + "".join(
            f"<td>{escape(text)}</td>" for text in (*claim[:3], "yes" if claim.holds else "no")
        )
        + "</tr>"
        for claim in checked
    ]
    figures = []
    for sweep, title in TITLES.items():
        figures.append(f"<h2>{title}</h2><p>Store: <code>{sweep}.zarr</code></p>")
        figures += [
            f'<a href="{name}"><img src="{name}" alt="{escape(plate.caption)}"></a>'
            for plate, name in zip(PLATES, names, strict=True)
            if plate.sweep == sweep
        ]
    heading = "Foundations of Iterative Learning Control, recomputed"
    return "\n".join([
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{heading}</title>',
        f"<style>{_STYLE}</style><h1>{heading}</h1>",
        f"<p>The figures of S. R. Koscielniak's paper, drawn by ilcsweep {__version__} on "
        f"{grid + 1} by {grid + 1} points, with N = 100 samples and 200 trials. The plant is "
        "A z / (z - B), and S[n] the sum of squares after n trials. GCLS is the test at z = 1 and "
        "z = -1, and MCSS the test round the whole circle. Ratios are to S[0].</p>",
        "<h2>Claims</h2><table><tr><th>Section</th><th>Claim</th><th>Measured</th><th>Holds</th></tr>",
        *rows, "</table>", *figures, "<h2>The three tests of the noncausal loop</h2>",
        f'<a href="{_COMPARISON}.pdf"><img src="{_COMPARISON}.svg" alt="their boundaries"></a>',
        f'<p>The curves as data: <a href="{_COMPARISON}.csv">{_COMPARISON}.csv</a></p></html>\n',
    ])  # fmt: skip


def build(folder: Path, grid: int) -> list[str]:
    tables, maps = {}, {}
    with output_file(folder / "index.html", [".html"]) as page:
        for name in TITLES:
            tables[name] = read_document(Path(__file__).with_name(f"{name}.toml"))[1]
            for axis in tables[name]["axes"].values():
                axis["num"] = grid + 1
            maps[name] = run(tables[name], folder / f"{name}.zarr", progress=True).load()
        curves = {name: Curves(tables[name]) for name in TITLES}
        names = [f"{k:02}-{plate.sweep}-{plate.variable}.png" for k, plate in enumerate(PLATES, 1)]
        for number, (plate, name) in enumerate(zip(PLATES, names, strict=True), 1):
            with output_file(folder / name, [".png"]) as draft:
                draw(plate, number, maps[plate.sweep], curves[plate.sweep], draft)
        compared = boundary(LoadedSweep(curves["noncausal"].sweep), list(TESTS))
        for suffix in (".svg", ".pdf", ".csv"):
            with output_file(folder / f"{_COMPARISON}{suffix}", [suffix]) as draft:
                boundaries.write(compared, draft)
        checked = claims(maps, tables)
        page.write_text(_page(checked, names, grid), "utf-8")
    held = sum(claim.holds for claim in checked)
    return [
        f"{len(names)} figures; {held} of {len(checked)} claims hold",
        f"open {folder / 'index.html'}",
    ]
