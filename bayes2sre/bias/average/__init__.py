"""One posterior from many models of publication bias, weighted by their evidence."""
