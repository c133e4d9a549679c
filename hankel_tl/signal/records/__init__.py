"""Reading users' data: arrays, lists, masked arrays, pandas, polars and xarray."""
