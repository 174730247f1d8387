"""Every Numba loop, behind `dispatch`. Other folders import only that and `constants`, and this one none of them."""
