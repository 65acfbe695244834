"""A pytest plugin that gives Zarr the event loop that Dask uses on Windows.

Under Wine, the default loop can sleep through its wake-up call, and Zarr then waits for ever.
"""

import asyncio

asyncio.set_event_loop_policy(asyncio.WindowsSelectorEventLoopPolicy())
