"""`HankelTensor`: its layout, indexing, products, constructors and unfolding."""
