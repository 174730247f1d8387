"""Every Numba loop, behind `dispatch`. No other folder imports Numba, and this one imports none of them."""
