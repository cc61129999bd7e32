"""All that reads or rewrites jaxprs, and the forms of loops and arrays that XLA runs fast.

Nothing here knows of SDEs, and no other folder imports `jax.extend`.
"""
