"""The log density and the tail probabilities of one well's Ct, with their partial derivatives."""
