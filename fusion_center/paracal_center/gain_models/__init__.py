"""How gains vary over the band: the kinds of model, and the choice among them."""
