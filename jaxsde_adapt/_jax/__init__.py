"""All that reads or rewrites jaxprs, with the functions that it puts in.

Nothing here knows of SDEs, and no other folder imports `jax.extend`.
"""
