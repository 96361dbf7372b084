"""`Scenarios`: years that are simulated once, or read from a table, and asked many questions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cbjax.capital.assessment import risk
from cbjax.capital.pricing import price
from cbjax.capital.renewal import compare
from cbjax.capital.risk import Risk
from cbjax.capital.sets import KeptSet
from cbjax.errors import check_kind
from cbjax.hints import Amounts, FilePath, Key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Summarised, Summary, noted
from cbjax.scenarios.cover import checked_cover
from cbjax.scenarios.year_losses import YearLosses
from cbjax.treaties.loading import Loading
from cbjax.treaties.placing import Treaties
from cbjax.years.joining import joined
from cbjax.years.parquet import write_scenarios

_MOST_RISKS_SHOWN = 12


class Scenarios(Summarised):
    """A year-loss table, which prices layers and gives capital figures without simulating again.

    `Fit.scenarios` makes one from a fit, and `cb.load` opens one that was saved. The constructor
    reads one from outside, such as a catastrophe model's.

    Args:
        table: a DataFrame or a file, with a row for each loss. A layer applies to each row, unless
            it says otherwise.
        count: how many years the table stands for, including those that have no row. It may be
            left out if the years are numbered without a gap.
        scenario: the column that says which year a loss is in. By default "Year" or "scenario".
        amount: the column of losses. By default "Loss" or "amount".
        risk: the column that names each loss's risk. By default there is one risk.
        date: the column of dates, or of days of the year. They order a year's losses, and layers
            per period then cover each day's sum.
        weight: the column of each year's probability. The years without a row share what is left
            of 1. If every year has a row, the weights may be on any scale.
        name: of the one risk, if there is no column `risk`. By default, that of the amounts.
        **reading: `decimal`, `dayfirst`, `date_format`, `sep`, `encoding`, `sheet` and `skip_rows`,
            as for `cb.read_ledger`.

    Examples:
        >>> import cbjax as cb
        >>> import pandas as pd
        >>> storms = pd.DataFrame({"Year": [1, 1, 3], "Loss": [40.0, 25.0, 90.0]})
        >>> cb.Scenarios(storms, count=4).totals["Loss"].tolist()
        [65.0, 0.0, 90.0, 0.0]
    """

    def __init__(
        self,
        table: pd.DataFrame | FilePath,
        count: int | None = None,
        scenario: str | None = None,
        amount: str | None = None,
        risk: str | None = None,
        date: str | None = None,
        weight: str | None = None,
        *,
        name: str | None = None,
        **reading: str | int | bool,
    ) -> None:
        # This is a door, like `cb.Ledger`, though its class is needed further in.
        from cbjax.read.year_losses import Columns, read_year_losses

        columns = Columns(scenario, amount, risk, date, weight)
        self._set = read_year_losses(table, count, columns, name, reading)

    @classmethod
    def _of(cls, kept: KeptSet) -> Self:
        years = object.__new__(cls)
        years._set = kept
        return years

    def __len__(self) -> int:
        return len(self._set)

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.concatenate([block.totals for block in self._set.blocks])

    @property
    def totals(self) -> pd.DataFrame:
        """Each risk's total, gross of any treaty, with a row for each scenario from 0."""
        scenarios = pd.RangeIndex(len(self), name="scenario")
        return pd.DataFrame(self._totals, scenarios, self._set.book.names, copy=True)

    @property
    def weights(self) -> pd.Series:
        """Each scenario's probability. They add up to 1."""
        weights = pd.Series(self._set.sampling.weights, name="weight", copy=True)
        return weights.rename_axis("scenario")

    @property
    def above(self) -> pd.Series:
        """For each risk, the lowest attachment that these scenarios can take.

        Claims up to that are kept only in `totals`. For a table, so are the periods whose sum over
        the risks is no more.
        """
        book = self._set.book
        return pd.Series(np.maximum(book.above, book["small_up_to"]), book.names, name="above")

    @property
    def claims(self) -> pd.DataFrame:
        """The losses that are kept, in order, with their `scenario`, `date`, `risk` and `amount`.

        They are a ledger's large claims, a table's amounts in each period, or the Lévy model's in
        each event, whose `date` is the event's number. If the scenarios have unequal weights, a
        column `weight` has each one's. `totals` also holds the losses that are not kept.
        """
        return pd.concat(map(losses_of(self._set).table, self._set.blocks), ignore_index=True)

    @property
    def notes(self) -> list[str]:
        """What was assumed of the scenarios, and any reasons to doubt them."""
        return [*self._set.book.warnings, *self._set.book.notes]

    @in_float64
    def risk(
        self,
        levels: float | Sequence[float] = (0.99, 0.995),
        *,
        net_of: Treaties | None = None,
        loading: Loading | None = None,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
    ) -> Risk:
        """The VaR, expected shortfall and capital of the total, as `Fit.risk` gives them.

        Args:
            levels: the probabilities at which VaR and expected shortfall are wanted.
            net_of: layers of reinsurance whose recoveries are taken off the total. In a list of
                lists, each list applies to what the ones before it leave.
            loading: prices the layers that have no quoted `premium`. With either, the net total
                includes the premiums.
            deductible: on each amount of the scenarios, before the layers; one amount, or a mapping
                by risk.
            limit: the most that is paid on each of those, likewise.
            total_deductible: on the total over the horizon.
            total_limit: the most that is paid over the horizon.

        Returns:
            A `Risk`. It has no `alternatives`, since those need other scenarios.

        Examples:
            >>> import cbjax as cb
            >>> years = fit.scenarios(20_000)
            >>> net = years.risk(net_of=cb.Layer(20, 80, reinstatements=2, premium=31.5))
            >>> list(net.programme.index)
            ['gross', '80 xs 20', 'premiums', 'net']
        """
        cover = checked_cover(self._set.book, deductible, limit, total_deductible, total_limit)
        return risk(self._set.for_treaties(net_of), levels, cover, net_of, loading)

    @in_float64
    def price(
        self,
        layers: Treaties,
        *,
        loading: Loading | None = None,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
    ) -> pd.DataFrame:
        """Price layers of reinsurance on these scenarios.

        Args:
            layers: the layers, each on its own. In a list of lists, each list applies to what the
                ones before it leave.
            loading: what the `premium` has beyond the expected loss.
            deductible: before the layers, as for `risk`.
            limit: before the layers, as for `risk`.

        Returns:
            One row per layer, as `Fit.price` gives.
        """
        cover = checked_cover(self._set.book, deductible, limit)
        return price(self._set.for_treaties(layers), layers, cover, loading)

    @in_float64
    def compare(
        self,
        programmes: Mapping[Any, Treaties | None],
        *,
        loading: Loading | None = None,
        level: float = 0.995,
        cost_of_capital: float = 0.06,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
    ) -> pd.DataFrame:
        """Compare programmes of reinsurance by what they cost, and by the capital that they need.

        Args:
            programmes: each one's layers by its name, as `net_of` takes them. An empty list is no
                reinsurance. The first is the one that the others' errors are measured from.
            loading: prices the layers that have no quoted `premium`.
            level: that of the VaR and the expected shortfall.
            cost_of_capital: what it costs to hold a unit of capital over the horizon.
            deductible: before the layers, as for `risk`.
            limit: before the layers, as for `risk`.

        Returns:
            One row per programme, in the order given. `premium` and `recoveries` are expected
            amounts, with reinstatement premiums, and `margin` is the first less the second. `mean`,
            `var` and `es` are of the net total, and `capital` is `var` less `mean`. `cost` is
            `margin` plus the cost of that capital, and the lowest is the best. `cost_error` is the
            Monte Carlo error of its difference from the first row's. A programme is `efficient` if
            no other has both less margin and less capital.

        Examples:
            >>> import cbjax as cb
            >>> offers = {"none": [], "low": [cb.Layer(20, 80)], "high": [cb.Layer(50, 50)]}
            >>> table = fit.scenarios(20_000).compare(offers, loading=cb.Loading(std=0.1))
            >>> table["capital"].idxmin()
            'low'
        """
        cover = checked_cover(self._set.book, deductible, limit)
        years = self._set.for_treaties(programmes)
        return compare(years, programmes, cover, loading, level, cost_of_capital)

    def join(self, other: Scenarios, correlation: float = 0.0, key: Key = 0) -> Scenarios:
        """Pair these years with those of other risks. Each set keeps its own distribution exactly.

        Args:
            other: scenarios of risks with other names. Their number and weights may differ.
            correlation: Spearman's rank correlation between the two sets' totals.
            key: a whole number or a JAX key, for the random part of the pairing.

        Returns:
            Scenarios of both sets of risks.
        """
        check_kind("other", other, Scenarios, "a cb.Scenarios")
        return self._of(joined(self._set, other._set, correlation, key))

    def save(self, path: FilePath) -> None:
        """Write the scenarios as a Parquet file, whole or not at all. `cb.load` reads it.

        Other programs read `claims` from it. It holds no fit, and none of the fitted claims.

        Args:
            path: the file to write. One that is there already must hold saved scenarios.
        """
        write_scenarios(path, self._set, losses_of(self._set))

    def summary(self) -> Summary:
        """The scenarios on one screen.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        table = pd.DataFrame({"mean": self.weights @ self.totals, "layers from": self.above})
        caption = "Each risk's mean over them, and the lowest attachment that they can take"
        if len(table) > _MOST_RISKS_SHOWN:
            caption += f" (the {_MOST_RISKS_SHOWN} largest)"
            table = table.nlargest(_MOST_RISKS_SHOWN, "mean")
        kind = "weighted scenarios" if self._set.sampling.is_weighted else "scenarios"
        title = f"{len(self):,} {kind} of {self._set.book.span}"
        return Summary.of(title, [(caption, table), *noted(self.notes)])


def losses_of(kept: KeptSet, with_small: bool = False) -> YearLosses:
    """What makes a table of a set's losses."""
    weights = kept.sampling.weights if kept.sampling.is_weighted else None
    return YearLosses(kept.book, kept.dates, weights, with_small)


def scenarios_of(kept: KeptSet) -> Scenarios:
    """The public face of a set."""
    return Scenarios._of(kept)
