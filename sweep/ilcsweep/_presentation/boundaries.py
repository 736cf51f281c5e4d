"""Traced boundaries as a file of data, or as a picture."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

SUFFIXES = (".csv", ".nc", ".png", ".svg", ".pdf")


def write(traced: xr.Dataset, path: Path) -> None:
    if path.suffix == ".csv":
        traced.to_dataframe().to_csv(path, index=False, lineterminator="\n")
    elif path.suffix == ".nc":
        traced.to_netcdf(path, engine="h5netcdf")
    else:  # Matplotlib takes a second to import
        from matplotlib.figure import Figure

        from ilcsweep._presentation.plots.boundary_figure import draw_boundaries
        from ilcsweep._presentation.plots.saving import save

        figure = Figure(figsize=(6.6, 5.4), layout="constrained")
        save(draw_boundaries(figure.subplots(), traced).figure, path)
