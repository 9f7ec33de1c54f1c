"""How jobs behave among the objects of a notebook: as Dask collections, and as HTML."""
