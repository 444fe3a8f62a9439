"""The proposer for least squares under an elastic net: a primal active-set method."""
