"""The stages of one solve. `paracal_center.slot` puts them in order."""
