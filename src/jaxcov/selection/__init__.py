"""From a raw file to the estimation sample, in steps that each account for what they drop."""
