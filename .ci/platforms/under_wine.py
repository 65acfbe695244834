"""A pytest plugin that gives Zarr the event loop that Dask uses on Windows.

With the default loop under Wine, Zarr has been seen to wait for ever, with every thread asleep.
"""

import asyncio

asyncio.set_event_loop_policy(asyncio.WindowsSelectorEventLoopPolicy())
