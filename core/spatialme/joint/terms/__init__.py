"""The parts of a model. Each owns some parameters, and sets some of the `Quantities` from them."""
