"""People in shards on Dask workers, read and encoded as if they were one table."""
