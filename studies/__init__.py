"""The appendices' long studies of our own estimators. `make studies` runs and stores them."""
