"""Time steps of several days that restart each year or month: MODIS composites, pentads, dekads.

An 8-day composite starts anew each 1 January, so a year's last step is short. `axis` would refuse
such times as unevenly spaced. With a `Restarting` calendar they count as consecutive steps, and
`future` can continue them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Restarting:
    """The steps fall on the same days of every year ("Y") or of every month ("M")."""

    period: str
    days: tuple[int, ...]  #: Counted from 0. In a month, −1 is its last day.
    #: Whether 29 February is left out of the count, so that each step keeps its date.
    skips_leap_day: bool = False

    @classmethod
    def of(cls, index: pd.Index) -> "Restarting | None":
        """The calendar that some sorted labels follow, if equal steps do not explain them."""
        if not isinstance(index, pd.DatetimeIndex):
            return None
        dates = _dates(index)
        spacing = np.diff(dates).astype(int)
        step = int(np.quantile(spacing, 0.5, method="lower"))
        if spacing.min() < 1 or not 2 <= step <= 25 or not (spacing % step).any():
            return None
        first = (index[0].day_of_year - 1) % step
        # The year's last days are a short step of their own, or lengthen the one before.
        ends = (365, 366) if 365 % step > step / 4 else (365 - 365 % step, 365, 366)
        candidates = [cls("Y", tuple(range(first, end, step))) for end in ends]
        candidates += [cls("Y", tuple(range(k, 365, step)), True) for k in range(step)]
        for of_month in (index.day - 1, np.where(index.is_month_end, -1, index.day - 1)):
            days = tuple(np.unique(of_month).tolist())
            if abs(len(days) * step / 30.4 - 1) < 0.2 and len(index) >= 2 * len(days):
                candidates.append(cls("M", days))
        return next((c for c in candidates if np.isin(dates, c._steps(dates)).all()), None)

    def slots(self, index: pd.DatetimeIndex) -> np.ndarray:
        """Each label's step, counted from the first label's."""
        numbers = np.searchsorted(self._steps(dates := _dates(index)), dates)
        return numbers - numbers[0]

    def after(self, last: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        date = _dates(pd.DatetimeIndex([last]))
        steps = self._steps(np.r_[date, date + 31 * count * _DAY])
        return last + pd.TimedeltaIndex(steps[steps > date][:count] - date)

    def _steps(self, dates: np.ndarray) -> np.ndarray:
        """All steps of the years or months that some dates span."""
        unit = f"M8[{self.period}]"
        numbers = dates.astype(unit).astype(np.int64)
        periods = np.arange(numbers.min(), numbers.max() + 2).astype(unit).astype("M8[D]")
        starts, ends, days = periods[:-1, None], periods[1:, None], np.array(self.days)
        steps = np.where(days < 0, ends, starts) + days * _DAY
        if self.skips_leap_day:
            steps += ((ends - starts == 366 * _DAY) & (days >= 59)) * _DAY
        return np.sort(steps[steps < ends])


def _dates(index: pd.DatetimeIndex) -> np.ndarray:
    return index.tz_localize(None).to_numpy().astype("M8[D]")
