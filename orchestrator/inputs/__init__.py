"""The campaign file, measurements and tables of models, read into validated values."""
