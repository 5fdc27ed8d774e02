"""What a given loop does over a polytope and within its error bound."""
