"""The targets' colours, in pictures and in RViz alike. They stay apart under the common kinds of colour blindness."""

# Six from Okabe and Ito's palette, and two from Paul Tol's.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#332288", "#999933")


def target_colour(target: int) -> str:
    """A target's colour by its id, as #RRGGBB."""
    return COLOURS[target % len(COLOURS)]
