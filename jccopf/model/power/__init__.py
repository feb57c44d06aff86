"""The components of the power grid."""
