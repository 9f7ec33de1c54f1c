"""The `.daskcal` accessor of visibilities, gains and images."""

from types import ModuleType
from typing import Any

import xarray as xr

from daskcal.errors import InputError


@xr.register_dataset_accessor("daskcal")
@xr.register_datatree_accessor("daskcal")
class Accessor:
    """The methods of `.daskcal`, on visibilities, gains and images. A notebook shows it as the verdict on a result.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> simulation.gains.daskcal.plot_gains()
    <Plot size ...>
    """

    def __init__(self, dataset: xr.Dataset | xr.DataTree) -> None:
        self._whole = dataset
        self._dataset = dataset if isinstance(dataset, xr.Dataset) else dataset.to_dataset()

    def _plot(self, name: str, *arguments: Any) -> Any:
        from daskcal.report import gain_plots, image_plots

        module: ModuleType | None = None
        if "GAIN" in self._dataset:
            module = gain_plots
        elif "DIRTY" in self._dataset:
            module = image_plots
        if not hasattr(module, name):
            raise InputError(f"there is no plot of {name} for a Dataset of {', '.join(map(str, self._dataset))}")
        return getattr(module, name)(self._dataset, *arguments)

    def _repr_html_(self) -> str | None:
        from daskcal.report.markup import verdict
        from daskcal.report.verdict import headlines

        summary = self._dataset.attrs.get("summary")
        return summary and verdict(list(headlines(summary)), summary.get("warnings", ()))

    def with_dates(self) -> xr.Dataset | xr.DataTree:
        """The same visibilities with dates in UTC as their `time`, which every job takes too.

        Returns
        -------
        Dataset or DataTree
            As was given.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> (partition,) = simulation.visibilities.daskcal.with_dates().children.values()
        >>> day = str(partition["time"].dt.date.values[0])
        >>> partition.to_dataset().sel(time=day).sizes["time"]
        4
        """
        from daskcal.data.conventions.reshaped import with_dates

        whole = self._whole
        return with_dates(whole) if isinstance(whole, xr.Dataset) else whole.map_over_datasets(with_dates)

    def plot(self, **options: Any) -> Any:
        """Draw these visibilities, gains or images, as `daskcal.plot` does.

        Parameters
        ----------
        **options : dict
            Those of `daskcal.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> simulation.visibilities.daskcal.plot(kind="uv")
        <Plot size ...>
        """
        from daskcal.report.plots import plot

        return plot(self._whole, **options)

    def plot_gains(self, *, against: str = "time", direction: int = 0) -> Any:
        """The amplitude and phase of every antenna's gains.

        Parameters
        ----------
        against : {'time', 'frequency'}, default 'time'
            The horizontal axis.
        direction : int, default 0
            The number of the direction to show.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> gains = daskcal.calibrate(simulation.visibilities, time_interval=2).compute()
        >>> gains.daskcal.plot_gains(against="time")
        <Plot size ...>
        """
        return self._plot("gains", against, direction)

    def plot_flags(self) -> Any:
        """The share of flagged gains by antenna.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> gains = daskcal.calibrate(simulation.visibilities, time_interval=2).compute()
        >>> gains.daskcal.plot_flags()
        <Plot size ...>
        """
        return self._plot("flags")

    def plot_convergence(self) -> Any:
        """Iterations by interval, or the residuals of consensus or HyperSARA by iteration.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> gains = daskcal.calibrate(simulation.visibilities, time_interval=2).compute()
        >>> gains.daskcal.plot_convergence()
        <Plot size ...>
        """
        return self._plot("convergence")

    def plot_residuals(self) -> Any:
        """The misfit by solution interval, or the histogram of the residual image.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> gains = daskcal.calibrate(simulation.visibilities, time_interval=2).compute()
        >>> gains.daskcal.plot_residuals()
        <Plot size ...>
        """
        return self._plot("residuals")

    def plot_image(self, name: str | None = None) -> Any:
        """An image with sky coordinates, averaged over channels.

        Parameters
        ----------
        name : str, optional
            The variable to show. By default the restored image, or else the dirty one.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> images = daskcal.image(simulation.visibilities, size=32, channels=2, iterations=10).compute()
        >>> images.daskcal.plot_image("RESIDUAL")
        <Plot size ...>
        """
        return self._plot("image", name)

    def plot_spectra(self, pixels: Any = None) -> Any:
        """The spectra of some pixels of a cube.

        Parameters
        ----------
        pixels : list of (int, int), optional
            Pairs of x and y. By default the brightest peaks.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, as the report shows it.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> images = daskcal.image(simulation.visibilities, size=32, channels=2, iterations=10).compute()
        >>> images.daskcal.plot_spectra([(16, 16)])
        <Plot size ...>
        """
        return self._plot("spectra", pixels)
