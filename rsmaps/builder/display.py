"""The progress bar of a build, and the warning that a case will take long."""

import sys
import warnings

from tqdm import tqdm

from rsmaps.builder.progress import Report
from rsmaps.builder.task import Task
from rsmaps.errors import RsmapsWarning

# A case that seems to have so many seconds left is warned of.
LONG = 60.0
_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"


class Display:
    """Each case has an equal part of the bar."""

    def __init__(self, cases: int, is_shown: bool) -> None:
        # A log cannot erase the bar, so it gets few updates and a line of its own.
        logged = is_shown and not sys.stderr.isatty()
        self._bar = tqdm(
            total=cases,
            disable=not is_shown,
            leave=logged,
            mininterval=10 if logged else 0.5,
            miniters=0,
            smoothing=0,
            bar_format=_FORMAT,
        )
        self._cases = cases
        self._done = 0
        self._resumed = 0
        self._shares: dict[str, float] = {}
        self._warned: set[str] = set()

    def close(self) -> None:
        self._bar.close()

    def write(self, text: str) -> None:
        self._bar.write(text, file=sys.stderr)

    def _show(self, doing: str) -> None:
        count = f"{self._done} of {self._cases} cases"
        if self._resumed:
            count += f", {self._resumed} resumed"
        self._bar.set_description_str(count + doing, refresh=False)
        self._bar.update(min(self._done + sum(self._shares.values()), self._cases) - self._bar.n)

    def report(self, task: Task, report: Report) -> None:
        self._shares[task.name] = report.share
        self._show(f"; {task.name}: {report.stage}")
        if report.seconds_left > LONG and task.name not in self._warned:
            self._warned.add(task.name)
            self._bar.clear()
            warnings.warn(
                f"case {task.name!r} may take {report.seconds_left / 60:.0f} min more; {_advice(task)}",
                RsmapsWarning,
                stacklevel=1,
            )

    def finish(self, name: str, was_resumed: bool = False) -> None:
        self._shares.pop(name, None)
        self._done = self._done + 1
        self._resumed = self._resumed + was_resumed
        self._show("")
        if was_resumed and self._resumed == 1:
            self._bar.refresh()


def _advice(task: Task) -> str:
    ways = {
        "a lower degree of gravity": task.equations.regularised.harmonics.size,
        "a shorter burn window": task.free.burn_time,
        "a shorter span": task.span > 0,
        "fewer or earlier epochs": len(task.epochs),
        "a smaller uncertainty": task.free.state_error,
        "a smaller dv_max": True,
    }
    return (
        f"{', '.join(way for way, applies in ways.items() if applies)} or a looser tolerance would shorten it"
    )
