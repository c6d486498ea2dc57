"""The likelihood of a non-linear persistent part, by a filter on a grid."""
