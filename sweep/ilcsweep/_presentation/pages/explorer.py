"""The explorer's page: its controls, and the work that each gesture starts."""

from __future__ import annotations

import base64
import functools
import html
import io
import itertools
import shlex
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from bokeh import events, layouts, models
from bokeh.document import Document

from ilcsweep._common.errors import SweepError, listed
from ilcsweep._presentation.pages.picture import WIDTH, Picture, Side, heading, note, slider
from ilcsweep._presentation.pages.sources import Source, View
from ilcsweep._presentation.plots import canvas, scales, slices
from ilcsweep._presentation.plots.point_figure import point_figure
from ilcsweep._presentation.reports import verdict
from ilcsweep._presentation.reports.answer import folded
from ilcsweep._presentation.reports.headline import headline
from ilcsweep._problem.variables import default_variable
from ilcsweep._tasks.check import Examined
from ilcsweep._tasks.design import own_axes
from ilcsweep._tasks.selection import uncertain_axes

_NONE = "(none)"
#: The page opens on the first of these that the maps have.
_ERRORS = ("error_expected", "error_final")
_FOLLOW_MILLISECONDS = 2000
_GESTURE_MILLISECONDS = 50
_PANEL_WIDTH = 660
_PANEL_INCHES = 10.0
_HINT = "Click the map to judge a point. Scroll, or draw a box, to zoom."


class _Worker:
    """Does one thing at a time beside the page. A new job makes the last one stale."""

    def __init__(self, document: Document, on_error: Callable[[str], None]) -> None:
        self.document, self.on_error, self.job = document, on_error, 0
        self.turn = threading.Lock()

    def start(self, steps: Callable[[], Any]) -> None:
        """Start a job. `steps` yields None, or a change to make to the page."""
        self.job += 1
        threading.Thread(target=self._run, args=(self.job, steps), daemon=True).start()

    def _apply(self, job: int, change: Callable[[], None]) -> None:
        self.document.add_next_tick_callback(lambda: change() if job == self.job else None)

    def _run(self, job: int, steps: Callable[[], Any]) -> None:
        with self.turn:
            try:
                for change in steps() if job == self.job else ():
                    if job != self.job:
                        return
                    if change is not None:
                        self._apply(job, change)
            except Exception as error:  # the page says so, and lives on
                kind = "" if isinstance(error, SweepError) else f"{type(error).__name__}: "
                if job == self.job:
                    self._apply(job, functools.partial(self.on_error, f"{kind}{error}"))


def _rounded(value: float, step: float) -> float:
    """Round a value to the fewest digits that stay within its cell."""
    choices = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next((choice for choice in choices if abs(choice - value) <= step / 2), value)


def _report(point: Examined, sweep_name: str, worst_over: Collection[str]) -> str:
    """Describe a point in HTML, with the command that exports its law.

    The command leaves open only the axes over which the map shows the worst case.
    """
    left_open = set(worst_over) - own_axes(point.sweep)
    setting = {name: axis[0] for name, axis in point.sweep.axes.items() if name not in left_open}
    at = [word for name, value in setting.items() for word in ("--at", f"{name}={value:.10g}")]
    command = html.escape(shlex.join(["ilcsweep", "design", sweep_name, *at, "-o", "law.py"]))
    place, *rest = map(html.escape, verdict.in_words(point))
    text = place + folded(headline(point), "<br>".join(rest), "the details")
    if point.is_unstable:
        return text
    figure, picture = point_figure(point), io.BytesIO()
    figure.set_size_inches(figure.get_size_inches() * min(_PANEL_INCHES / figure.get_figwidth(), 1))
    figure.savefig(picture, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    image = f'<img alt="the plots of this point" width="{_PANEL_WIDTH}" src="{source}">'
    return f"{text}{image}<p>To export this law:<br><code>{command}</code></p>"


class Explorer:
    def __init__(self, source: Source, document: Document) -> None:
        self.source, self.layout = source, source.layout
        axes = [name for name in source.axes if self.layout.sizes[name] > 1]
        uncertain = [name for name in axes if name in uncertain_axes(self.layout)]
        uncertain = uncertain if uncertain != axes else []
        settings = [name for name in axes if name not in uncertain]
        longest = sorted(settings, key=lambda name: -self.layout.sizes[name])[:2]
        longest.sort(key=axes.index)
        names = list(map(str, self.layout))
        first = next((name for name in _ERRORS if name in names), default_variable(names))
        self.variable = self._select("variable", names, first)
        self.across = self._select("across", axes, longest[0])
        self.up = self._select("up", [*axes, _NONE], [*longest, _NONE][1])
        self.worst = models.CheckboxButtonGroup(
            name="worst", labels=axes, active=list(map(axes.index, uncertain))
        )
        self.worst.on_change("active", lambda attribute, old, new: self._choose(self.worst, old))
        self.axes, self.is_choosing = axes, False
        sizes = {
            str(dim): size for dim, size in self.layout.sizes.items() if dim in self.layout.coords
        }
        self.at = {
            dim: size // 2 if dim in axes else size - 1 if dim == "p" else 0
            for dim, size in sizes.items()
        }
        self.title, self.state = note(name="title"), note(name="state", width=WIDTH)
        self.panel = note(_HINT, name="point", width=_PANEL_WIDTH, styles={"font-size": "13px"})
        self.sliders, self.holder = layouts.row(), layouts.column()
        self.drawing = _Worker(document, functools.partial(self._say, self.state))
        self.judging = _Worker(document, functools.partial(self._say, self.panel))
        self.starred = note(name="starred", width=WIDTH)
        self.tuning = _Worker(document, functools.partial(self._say, self.starred))
        self.document, self.is_waiting, self.is_moving = document, False, False
        self._rebuild()
        worst = layouts.column(note("worst case over", margin=(5, 5, -4, 5)), self.worst)
        controls = layouts.row(self.variable, self.across, self.up, worst, self.sliders)
        left = layouts.column(self.title, self.holder, self.starred, self.state)
        document.title = "ilcsweep"
        document.add_root(layouts.column(controls, layouts.row(left, self.panel)))
        document.add_periodic_callback(self._follow, _FOLLOW_MILLISECONDS)
        document.on_session_destroyed(self._close)

    def _close(self, context: object) -> None:
        self.drawing.job = self.judging.job = self.tuning.job = -1

    @staticmethod
    def _say(block: models.Div, text: str) -> None:
        block.text = html.escape(text)

    def _select(self, title: str, options: list[str], value: str) -> models.Select:
        select = models.Select(
            name=title, title=title, options=list(options), value=value, width=150
        )
        select.on_change("value", lambda attribute, old, new: self._choose(select, old))
        return select

    def _choose(self, changed: Any, old: Any) -> None:
        if self.is_choosing:
            return
        self.is_choosing = True
        try:
            self._part_roles(changed, old)
        finally:
            self.is_choosing = False
        self._rebuild()

    def _part_roles(self, changed: Any, old: Any) -> None:
        """Keep each axis to one role.

        An axis has one role, so the control that had it takes another, or gives way.
        """
        across, up = self.across, self.up
        if changed is self.worst:
            free = [name for k, name in enumerate(self.axes) if k not in self.worst.active]
            if not free:
                self.worst.active = old
                return
            drawn = [name for name in (across.value, up.value) if name in free]
            drawn += [name for name in free if name not in drawn and up.value != _NONE]
            across.value, up.value = [*(drawn or free[:1]), _NONE][:2]
        elif across.value == up.value:
            spare = next((name for name in self.axes if name != up.value), None)
            if changed is across:
                up.value = old
            elif old != _NONE or spare:
                across.value = spare if old == _NONE else old
            else:
                up.value = old
        drawn = [across.value, up.value]
        self.worst.active = [k for k in self.worst.active if self.axes[k] not in drawn]

    def _rebuild(self) -> None:
        name = self.variable.value
        drawn = [select.value for select in (self.across, self.up) if select.value != _NONE]
        self.worst_over = [self.axes[k] for k in sorted(self.worst.active)]
        self.picture = Picture(
            name, [Side(self.layout[dim]) for dim in drawn], self.layout[name].attrs
        )
        # Bokeh's own event for a new window comes half a second after the wheel has stopped.
        self.ranges: list[Any] = [self.picture.figure.x_range, self.picture.figure.y_range][
            : len(drawn)
        ]
        for extent, end in itertools.product(self.ranges, ("start", "end")):
            extent.on_change(end, self._move)
        self.picture.figure.on_event(events.Tap, self._click)
        self.holder.children = [self.picture.figure, self.picture.legend]
        self.window = [(side.values[0], side.values[-1]) for side in self.picture.sides]
        self.held = [
            str(dim) for dim in self.layout[name].dims if dim not in (*drawn, *self.worst_over)
        ]
        sliders = [
            slider(self.layout[dim], self.at[dim])
            for dim in self.held
            if self.layout.sizes[dim] > 1
        ]
        for control in sliders:
            control.on_change("value", functools.partial(self._slide, control.name))
        self.sliders.children = sliders
        remarks = slices.worst_case_over(self.worst_over) + canvas.unjudged(self.layout, name)
        remark = "\n" + ", ".join(remarks)
        self.title.text = heading(scales.title_of(name, self.layout[name].attrs) + remark)
        self._unmark_best()
        self._redraw()

    def _unmark_best(self) -> None:
        """Take the marks off the map. The best setting is sought again once there is a picture."""
        self.tuning.job += 1
        self.picture.best.data = self.picture.spot(None)
        self.picture.clicked.data = self.picture.spot(None)
        self.starred.text, self.lacks_best = "", True

    def _mark_best(self) -> None:
        view, picture, self.lacks_best = self._view(), self.picture, False

        def show(best: Mapping[str, float]) -> None:
            picture.best.data = picture.spot(best)
            self._say(self.starred, f"\N{WHITE STAR} the best setting on the grid: {listed(best)}")

        def steps() -> Any:
            best = self.source.best(view)
            yield functools.partial(show, best) if best else None

        self.tuning.start(steps)

    def _slide(self, dim: str, attribute: str, old: int, new: int) -> None:
        self.at[dim] = int(np.clip(new, 0, self.layout.sizes[dim] - 1))
        self._unmark_best()
        self._redraw()

    def _move(self, attribute: str, old: float, new: float) -> None:
        """Redraw shortly after the window has moved.

        A gesture changes up to four ends, one after the other.
        """
        if not self.is_moving:
            self.is_moving = True
            self.document.add_timeout_callback(self._zoom, _GESTURE_MILLISECONDS)

    def _zoom(self) -> None:
        self.is_moving, pairs = False, zip(self.picture.sides, self.ranges, strict=True)
        self.window = [
            (side.value_at(extent.start), side.value_at(extent.end)) for side, extent in pairs
        ]
        self._redraw()

    def _follow(self) -> None:
        if self.is_waiting:
            self._redraw(finest_only=True)

    def _view(self) -> View:
        at = {dim: self.at[dim] for dim in self.held}
        return View(self.variable.value, self.picture.sides, self.window, at, self.worst_over)

    def _redraw(self, finest_only: bool = False) -> None:
        view, picture, self.is_waiting = self._view(), self.picture, False
        self.state.text = self.state.text if finest_only else "working..."

        def show(data: xr.Dataset, frame: dict[str, Any], scale: Any) -> None:
            picture.show(frame, scale)
            self.shown, sizes = data, (data.sizes[side.name] for side in view.sides)
            self.state.text = f"{' x '.join(map(str, sizes))} points; refining..."
            if self.lacks_best:
                self._mark_best()

        def finish() -> None:
            self.is_waiting = bool((self.shown["status"] < 0).any())
            end = "; waiting for the run" if self.is_waiting else ""
            self.state.text = self.state.text.removesuffix("; refining...") + end

        def steps() -> Any:
            for data in self.source.pictures(view, finest_only):
                if data is None:
                    yield None
                    continue
                scale = canvas.scale_of(data, view.variable)
                yield functools.partial(show, data, picture.frame(data, scale), scale)
            yield finish

        self.drawing.start(steps)

    def _click(self, event: Any) -> None:
        if not len(self.picture.cells.data["value"]):
            return
        view, point = self._view(), {}
        for side, place in zip(view.sides, (event.x, event.y), strict=False):
            values = self.shown[side.name].values
            gaps = np.abs(values - (value := values[np.abs(side.places(values) - place).argmin()]))
            is_between = value not in side.values and gaps.any()
            point[side.name] = _rounded(value, gaps[gaps > 0].min()) if is_between else float(value)
        self.picture.clicked.data = self.picture.spot(point)
        point |= {
            dim: float(self.layout[dim][k]) for dim, k in view.at.items() if dim in self.source.axes
        }
        self.panel.text = "judging that point..."

        def steps() -> Any:
            at = point | self.source.worst_case(view, point)
            text = _report(
                self.source.examine({name: at[name] for name in self.source.axes}),
                self.source.sweep_name,
                view.worst_over,
            )
            yield lambda: self.panel.update(text=text)

        self.judging.start(steps)
