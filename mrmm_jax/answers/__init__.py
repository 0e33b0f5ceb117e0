"""What a fit leaves behind, and the densities, labels and imputations computed from it."""
