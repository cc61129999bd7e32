"""Callbacks whose 64-bit numbers travel as 32-bit words.

XLA may run a callback on a thread of its own, which has not the setting of `with jax.enable_x64()`.
JAX would then round its inputs and refuse its results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def callback_on_words(
    types: list[Any], *, callback: Callable[..., Any], result_avals: Any, **options: Any
) -> Callable[..., Any]:
    def on_host(*inputs: Any) -> list[np.ndarray]:
        with jax.enable_x64(any(map(_is_wide, (*types, *result_avals)))):
            arrays = [
                jax.device_put(np.array(x, order="C").view(kind.dtype)[..., 0])
                if _is_wide(kind)
                else x
                for x, kind in zip(inputs, types, strict=True)
            ]
            return [
                to_host_words(*pair) for pair in zip(callback(*arrays), result_avals, strict=True)
            ]

    def to_host_words(output: Any, kind: Any) -> np.ndarray:
        if not _is_wide(kind):
            return np.asarray(output)
        return (
            np.asarray(output)
            .astype(kind.dtype, order="C", casting="no")[..., None]
            .view(np.uint32)
        )

    @jax.custom_jvp
    def call(*inputs: Any) -> list[Any]:
        kinds = [
            jax.eval_shape(_to_words, jax.ShapeDtypeStruct(k.shape, k.dtype)) for k in result_avals
        ]
        outputs = jax.pure_callback(on_host, kinds, *map(_to_words, inputs), **options)
        return [_from_words(*pair) for pair in zip(outputs, result_avals, strict=True)]

    @call.defjvp
    def _(*_: Any) -> Any:
        raise ValueError("Pure callbacks do not support JVP. Give the function a jax.custom_jvp.")

    return call


def _is_wide(kind: Any) -> bool:
    return kind.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _to_words(array: Any) -> Any:
    if not _is_wide(array):
        return array
    parts = (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)
    return jnp.concatenate([lax.bitcast_convert_type(part, np.uint32) for part in parts], axis=-1)


def _from_words(words: Any, kind: Any) -> Any:
    if kind.dtype == np.complex128:
        real = functools.partial(lax.bitcast_convert_type, new_dtype=np.float64)
        return lax.complex(real(words[..., :2]), real(words[..., 2:]))
    return lax.bitcast_convert_type(words, kind.dtype) if _is_wide(kind) else words
