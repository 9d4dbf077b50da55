"""Each family states its log density, support and draw once."""
