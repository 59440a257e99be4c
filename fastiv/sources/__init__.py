"""Arrays, frames, files, Parquet and Dask, as raw columns."""
