"""exp(−x² / 2) and the logarithm in float32, as polynomials. Unlike the C library's, they vectorise."""

import numpy as np

from kviff_ros.accel.dispatch import inlined

f32 = np.float32
TO_POWER = -0.7213475204444817  # −1 / (2 ln 2)
LEAST_POWER = -60.0  # Keeps denormals out of the sums.
VANISHED = 80.0  # The square beyond which the result is that floor, and should be taken as 0.
EXP2 = (1.327647196e-3, 9.675541334e-3, 5.550713274e-2, 2.402211972e-1, 6.931469671e-1, 1.000000072)  # on ±0.5


@inlined
def fast_gaussian(squared: np.float32) -> np.float32:
    power = max(squared * f32(TO_POWER), f32(LEAST_POWER))
    whole = np.floor(power + f32(0.5))
    t = power - whole
    series = f32(EXP2[2]) + t * (f32(EXP2[1]) + t * f32(EXP2[0]))
    series = f32(EXP2[5]) + t * (f32(EXP2[4]) + t * (f32(EXP2[3]) + t * series))
    return series * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@inlined
def fast_log(value: np.float32) -> np.float32:
    """The natural logarithm of a normal positive number, to 1e-6: its exponent, and a series for the rest."""
    bits = f32(value).view(np.int32)
    exponent = (bits - np.int32(0x3F3504F3)) >> np.int32(23)  # So that the rest lies between √½ and √2.
    rest = np.int32(bits - (exponent << np.int32(23))).view(np.float32)
    t = (rest - f32(1)) / (rest + f32(1))
    u = t * t
    return f32(np.int32(exponent)) * f32(0.6931472) + t * (
        f32(2) + u * (f32(2 / 3) + u * (f32(2 / 5) + u * f32(2 / 7)))
    )
