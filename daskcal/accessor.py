"""The `.daskcal` accessor of gains and images. Each method returns a matplotlib Figure, as the report shows it."""

from typing import Any

import xarray as xr

from daskcal.errors import InputError


@xr.register_dataset_accessor("daskcal")
@xr.register_datatree_accessor("daskcal")
class Accessor:
    def __init__(self, dataset: xr.Dataset | xr.DataTree) -> None:
        self._dataset = dataset if isinstance(dataset, xr.Dataset) else dataset.to_dataset()

    def _plot(self, name: str, *arguments: Any) -> Any:
        from daskcal.report import gain_plots, image_plots

        module = gain_plots if "GAIN" in self._dataset else image_plots if "DIRTY" in self._dataset else None
        if not hasattr(module, name):
            raise InputError(f"there is no plot of {name} for a Dataset of {', '.join(map(str, self._dataset))}")
        return getattr(module, name)(self._dataset, *arguments)

    def plot_gains(self, *, against: str = "time", direction: int = 0) -> Any:
        """Amplitude and phase of every antenna, against "time" or "frequency"."""
        return self._plot("gains", against, direction)

    def plot_flags(self) -> Any:
        """The share of flagged gains by antenna."""
        return self._plot("flags")

    def plot_convergence(self) -> Any:
        """Iterations by interval, or the residuals of consensus or HyperSARA by iteration."""
        return self._plot("convergence")

    def plot_residuals(self) -> Any:
        """The misfit by solution interval, or the histogram of the residual image."""
        return self._plot("residuals")

    def plot_image(self, name: str | None = None) -> Any:
        """An image with sky coordinates, averaged over channels. By default the restored or else the dirty one."""
        return self._plot("image", name)

    def plot_spectra(self, pixels: Any = None) -> Any:
        """At `pixels`, which are pairs of x and y; by default at the brightest peaks."""
        return self._plot("spectra", pixels)
