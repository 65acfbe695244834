"""A transform argument goes one way: `steps` reads it, `chain` composes it, `placement` finds its grid."""
